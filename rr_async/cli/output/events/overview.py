"""Which tags are where, laid out to fit a screen."""

import math
import textwrap
import time
from collections import deque
from collections.abc import Mapping
from datetime import datetime
from itertools import islice

from attrs import Factory, define
from rich.cells import cell_len, set_cell_size
from rich.text import Text

from rr_async.cli.output.events.zone_count import describe_count
from rr_async.cli.output.printing import as_ascii, printable
from rr_async.contents.summary import describe
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.service.events.records import Record
from rr_async.service.events.site_state import ReaderRecords, SiteState

_STATE_STYLES = {"waiting": "yellow", "online": "green", "offline": "bold red"}
_HIGHLIGHT_SECONDS = 2.0
_MAX_EVENT_LINES = 12
_KEPT_WARNINGS = 32
_NAME_WIDTHS = (6, 24)
_UID_WIDTH = 16
_GAP = "  "
_TIME_WIDTH = len(f"00:00:00{_GAP}")
# The title, a blank line and the headings.
_TOP_LINES = 3


@define
class _Row:
    name: str
    reader: Reader
    state: ReaderRecords
    # By UID, the time until which a tag that has just arrived is highlighted.
    highlights: dict[str, float] = Factory(dict)

    @property
    def status(self) -> str:
        if self.state.health is None:
            return "waiting"
        return "online" if self.state.online else "offline"


class Overview:
    """Builds every line as `Text`, which rich never reads as markup."""

    def __init__(self, names: Mapping[str, Reader]) -> None:
        self._state = SiteState(names=names)
        self._rows = {
            name: _Row(printable(name), reader, self._state[name]) for name, reader in names.items()
        }
        self._event_lines: deque[Text] = deque(maxlen=_MAX_EVENT_LINES)
        self._warnings: deque[str] = deque(maxlen=_KEPT_WARNINGS)
        longest = max(cell_len(row.name) for row in self._rows.values())
        self._name_width = min(max(longest, _NAME_WIDTHS[0]), _NAME_WIDTHS[1])

    def add_event(self, record: Record) -> Text:
        """Apply an event, and return it as a line."""
        if record["type"] == "events_lost":
            for row in self._rows.values():
                row.state.tags.clear()
                row.highlights.clear()
            lost = "events" if record["count"] is None else counted(record["count"], "event")
            name, text = "", Text(f"{lost} lost", "yellow")
        elif record["type"] == "zone_counted":
            name = printable(record["zone"])
            text = Text.assemble(("counted", "blue"), _GAP, printable(describe_count(record)))
        else:
            row = self._rows[record["reader"]]
            self._state.apply(record)
            if record["type"] == "tag_arrived" and not record["initial"]:
                row.highlights[record["uid"]] = time.monotonic() + _HIGHLIGHT_SECONDS
            else:
                row.highlights.pop(record["uid"], None)
            name, text = row.name, _describe_event(record)
        when = datetime.fromisoformat(record["time"]).astimezone()
        padding = " " * (self._name_width - cell_len(name))
        line = Text.assemble((f"{when:%H:%M:%S}", "dim"), _GAP, name, padding, _GAP, text)
        self._event_lines.append(line)
        return line

    def warn(self, text: str) -> None:
        self._warnings.append(f"Warning: {printable(text)}")

    def screen(self, width: int, height: int) -> list[Text]:
        """Return the table and the latest events, in at most `height` lines."""
        warning = textwrap.wrap(self._warnings[-1], width)[: height // 6] if self._warnings else []
        room = height - _TOP_LINES - len(warning)
        # A line for each reader comes first, then a third of the screen for events, then more tags.
        table_room = room - room // 3
        if len(self._rows) <= room:
            body = self._table(width, table_room, highlight=True)
        else:
            body = self._grid(width, max(table_room + 1, 1))
        title = Text.assemble(self._title(), ("  Ctrl-C stops", "dim"))
        lines = [title if title.cell_len <= width else self._title()]
        lines += [*(Text(line, "yellow") for line in warning), Text(), *body]
        lines += self._latest(width, height - len(lines))
        return [_truncate(line, width) for line in lines[:height]]

    def summary(self, width: int) -> list[Text]:
        """Return the table with every reader, and a few lines of tags for each."""
        table = self._table(width, max(len(self._rows), 24), highlight=False)
        lines = [_truncate(line, width) for line in [self._title(), Text(), *table]]
        return lines + [Text(warning, "yellow") for warning in self._warnings]

    def _latest(self, width: int, height: int) -> list[Text]:
        if height < 2:
            return []
        # On a narrow screen, a whole UID matters more than the time.
        is_narrow = width < _TIME_WIDTH + self._name_width + len("  arrived  ") + _UID_WIDTH
        events = list(self._event_lines)[1 - height :]
        return [Text(), *(line[_TIME_WIDTH:] if is_narrow else line for line in events)]

    def _title(self) -> Text:
        online = sum(row.state.online for row in self._rows.values())
        tags = counted(sum(len(row.state.tags) for row in self._rows.values()), "tag")
        return Text(f"{online} of {counted(len(self._rows), 'reader')} online, {tags}", "bold")

    def _table(self, width: int, room: int, *, highlight: bool) -> list[Text]:
        rows = self._rows.values()
        has_inputs = any(row.state.input is not None for row in rows)
        status = f"State    Tags  {'Input  ' if has_inputs else ''}"
        brief = f"{self._name('Reader')}  {status}"
        full = f"{self._name('Reader')}  Addr  Model   {status}"
        more_width = len(f"+{max(99, *(len(row.state.tags) for row in rows))}")
        uid_width = _UID_WIDTH + len(_GAP)
        is_full = width >= len(full) + uid_width + more_width
        heading = full if is_full else brief
        per_line = max((width - len(heading) - more_width) // uid_width, 0)
        wanted = [math.ceil(len(row.state.tags) / per_line) if per_line else 0 for row in rows]
        most = _max_lines_per_reader(wanted, room)
        now = time.monotonic() if highlight else math.inf
        lines = [Text(f"{heading}{'UIDs, newest first' if per_line else ''}", "bold")]
        for row in rows:
            about = f"{row.reader.address:4}  {row.reader.model or '-':6}  " if is_full else ""
            level = f"{_input_level(row.state.input):5}  " if has_inputs else ""
            start = Text.assemble(self._name(row.name), _GAP, about, _status(row), _GAP, level)
            first, *others = _details(row, per_line, most, now)
            lines += [start + first, *(Text(" " * len(heading)) + other for other in others)]
        return lines

    def _grid(self, width: int, height: int) -> list[Text]:
        """Return lines of several readers each, with tag counts. Offline readers come first."""
        gap = "    "
        cell_width = self._name_width + len("  offline  9999")
        columns = max((width + len(gap)) // (cell_width + len(gap)), 1)
        rows = sorted(self._rows.values(), key=lambda row: row.state.online)
        shown = rows if len(rows) <= columns * height else rows[: columns * (height - 1)]
        cells = [Text.assemble(self._name(row.name), _GAP, _status(row)) for row in shown]
        count = math.ceil(len(cells) / columns)
        lines = [Text(gap).join(cells[first::count]) for first in range(count)]
        if hidden := len(rows) - len(shown):
            lines.append(Text(f"and {counted(hidden, 'more reader')}", "dim"))
        return lines

    def _name(self, name: str) -> str:
        if cell_len(name) > self._name_width:
            return f"{set_cell_size(name, self._name_width - 1)}~"
        return set_cell_size(name, self._name_width)


def _describe_event(record: Record) -> Text:
    uid = record["uid"]
    match record["type"]:
        case "tag_arrived":
            text = Text.assemble(("arrived", "green"), _GAP, uid)
            if record["contents"] is not None and (held := describe(record["contents"])):
                text.append(f"  {printable(held)}")
            if record["data"] is not None:
                data = record["data"]
                text.append(f"  |{as_ascii(bytes.fromhex(data))}|  {data}")
            if record["error"] is not None:
                text.append(f"  not read: {printable(record['error'])}", "yellow")
            return text
        case "tag_left":
            return Text.assemble(("left   ", "magenta"), _GAP, uid)
        case "tag_written":
            return Text.assemble(("written", "blue"), _GAP, uid, _reason(record))
        case "relay_changed":
            state = {True: "active", False: "released", None: "unknown"}[record["active"]]
            return Text.assemble(("relay  ", "cyan"), _GAP, state, _reason(record))
        case "input_changed":
            return Text.assemble(("input  ", "cyan"), _GAP, _input_level(record))
        case "reader_offline":
            reason = printable(record["reason"])
            return Text.assemble(("offline", _STATE_STYLES["offline"]), _GAP, reason)
        case _:
            return Text("online", _STATE_STYLES["online"])


def _reason(record: Record) -> str:
    return "" if record["reason"] is None else f"{_GAP}{printable(record['reason'])}"


def _input_level(record: Record | None) -> str:
    return "" if record is None else "high" if record["high"] else "low"


def _status(row: _Row) -> Text:
    return Text.assemble(
        (f"{row.status:7}", _STATE_STYLES[row.status]), f"  {len(row.state.tags):4}"
    )


def _details(row: _Row, per_line: int, max_lines: int, now: float) -> list[Text]:
    if row.status == "offline":
        return [Text(printable(row.state.reason or ""), "red")]
    uids = [
        Text(
            f"{uid:{_UID_WIDTH}}", "bold green" if now < row.highlights.get(uid, -math.inf) else ""
        )
        for uid in islice(reversed(row.state.tags), per_line * max_lines)
    ]
    if not uids:
        return [Text()]
    lines = [Text(_GAP).join(uids[at : at + per_line]) for at in range(0, len(uids), per_line)]
    if hidden := len(row.state.tags) - len(uids):
        lines[-1].append(f"  +{hidden}", "dim")
    return lines


def _max_lines_per_reader(wanted: list[int], room: int) -> int:
    """Return the most lines that each reader may take, if all are to fit in `room`."""
    for most in range(min(max(wanted), room), 1, -1):
        if sum(min(max(lines, 1), most) for lines in wanted) <= room:
            return most
    return 1


def _truncate(line: Text, width: int) -> Text:
    line = line.copy()
    line.rstrip()
    if line.cell_len > width:
        line.truncate(width - 1)
        line.append("~", "dim")
    return line
