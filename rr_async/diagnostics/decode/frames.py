"""Explain pasted bytes, without showing a key."""

from collections.abc import Iterator
from enum import Enum
from typing import Any, Literal, NamedTuple

import attrs

from rr_async.commands import iso15693, reader, status
from rr_async.commands.inventory import TAG_SIZE, sightings
from rr_async.diagnostics.decode.recognise import AnyCommand, Recognised, recognise
from rr_async.wire.crc import is_intact, with_crc
from rr_async.wire.frames import BROADCAST, MAX_LEN, MIN_LEN, Reply, RequestFrame
from rr_async.wire.hexadecimal import spaced_hex
from rr_async.wire.uid import Uid

HIDDEN = "hidden"
_KEY_SIZE = 6
_HEARTBEAT = 0x20
_CARD_FAMILIES = (0x10, 0x11, 0x1B)
_READER_FAULTS = range(0x11, 0x15)


@attrs.frozen
class Explanation:
    """One frame, or a run of leftover bytes. Print it, or pass `attrs.asdict` of it to JSON.

    `name` is a command's class or a reply's status, and `fields` its arguments or its result.
    `hex` has `**` for bytes that may hold a key. `expected_crc` is given where the CRC is bad.
    """

    kind: Literal["command", "reply", "leftover"]
    offset: int
    size: int
    hex: str = ""
    address: int | None = None
    name: str = ""
    message: str = ""
    fields: dict[str, Any] = attrs.Factory(dict)
    answers: str | None = None
    crc_ok: bool | None = None
    expected_crc: str | None = None
    ambiguity: str | None = None

    def __str__(self) -> str:
        if self.kind == "leftover":
            return f"{self.size} leftover byte{'s' * (self.size > 1)} at offset {self.offset}"
        way = "command to" if self.kind == "command" else "reply from"
        who = "all readers" if self.address == BROADCAST else f"reader {self.address}"
        lines = [
            f"{way} {who}: {self.name}" + (f", for {self.answers}" if self.answers else ""),
            self.message,
            *(
                f"{name}: {text}"
                for name, value in self.fields.items()
                for text in _value_lines(value)
            ),
            "CRC good" if self.crc_ok else None,
            self.expected_crc and f"CRC bad: expected {self.expected_crc}",
            self.ambiguity and f"ambiguous: {self.ambiguity}",
        ]
        return "\n  ".join([self.hex, *filter(None, lines)])


class SentCommand(NamedTuple):
    """The command that replies may belong to. `known` is `None` if no manual lists it."""

    frame: bytes
    known: Recognised | None

    @property
    def command(self) -> AnyCommand | None:
        return self.known.command if self.known else None


def explain(data: bytes) -> list[Explanation]:
    """Split `data` into frames, and explain each. A reply is matched to the command before it."""
    explained = []
    sent: SentCommand | None = None
    for offset, piece, is_frame in split_into_frames(data):
        if not is_frame:
            explained.append(Explanation("leftover", offset, len(piece)))
            continue
        known = (
            recognise(RequestFrame(piece[2], piece[3], piece[4:-2])) if piece[0] > MIN_LEN else None
        )
        reply = Reply.from_frame(piece)
        if _is_heartbeat(reply):
            explained.append(with_crc_check(explain_reply(offset, piece, None), piece))
            continue
        context = sent if sent and may_answer(piece, sent) else None
        may_be_reply = context is not None or _looks_like_a_reply(reply)
        surely_valid = known is not None and known.command is not None
        if context or (may_be_reply and not surely_valid) or piece[0] == MIN_LEN:
            found = explain_reply(offset, piece, context)
            if known and surely_valid:
                found = attrs.evolve(found, ambiguity=f"it could also be the command {known.name}")
            if not (context and _more_may_follow(reply, context)):
                sent = None
        else:
            found = explain_command(offset, piece, known)
            if may_be_reply or (known is None and not status.is_listed(reply.status)):
                other = f"it could also be a reply with status {reply.status:02X}"
                found = attrs.evolve(found, ambiguity=other)
            sent = SentCommand(piece, known)
        explained.append(with_crc_check(found, piece))
    return explained


def with_crc_check(found: Explanation, frame: bytes) -> Explanation:
    crc_ok = is_intact(frame)
    expected = None if crc_ok else spaced_hex(with_crc(frame[:-2])[-2:])
    return attrs.evolve(found, crc_ok=crc_ok, expected_crc=expected)


def split_into_frames(data: bytes) -> Iterator[tuple[int, bytes, bool]]:
    """Find the intact frames first, then damaged ones in the gaps between them."""
    position = gap = 0
    while position < len(data):
        frame = _frame_at(data, position, len(data))
        if frame and is_intact(frame):
            yield from _split_gap(data, gap, position)
            yield position, frame, True
            gap = position = position + len(frame)
        else:
            position += 1
    yield from _split_gap(data, gap, len(data))


def _split_gap(data: bytes, start: int, end: int) -> Iterator[tuple[int, bytes, bool]]:
    while start < end and (frame := _frame_at(data, start, end)):
        yield start, frame, True
        start += len(frame)
    if start < end:
        yield start, data[start:end], False


def _frame_at(data: bytes, start: int, end: int) -> bytes | None:
    stop = start + data[start] + 1
    return data[start:stop] if MIN_LEN <= data[start] <= MAX_LEN and stop <= end else None


def _carries_tags(reply: Reply) -> bool:
    ends = (status.SUCCESS, status.SCAN_UNFINISHED)
    return reply.status in ends and bool(reply.data) and not len(reply.data) % TAG_SIZE


def _looks_like_a_reply(reply: Reply) -> bool:
    if reply.address == BROADCAST:
        return False
    # Every command has a byte more than a reply without data.
    refusal = not reply.data or status.is_refusal(reply.status, len(reply.data))
    return reply.status == status.SUCCESS or refusal or _carries_tags(reply)


def _is_heartbeat(reply: Reply) -> bool:
    """Read as a command, it would have a State that no reader knows."""
    return reply.status == _HEARTBEAT and len(reply.data) == 1 and 0x0F < reply.data[0] < 0xF0


def may_answer(frame: bytes, sent: SentCommand) -> bool:
    reply = Reply.from_frame(frame)
    if frame == sent.frame or sent.frame[1] not in (reply.address, BROADCAST):
        return False
    if reply.status == status.SUCCESS and sent.command and not sent.command.fits(reply.data):
        return False
    return _looks_like_a_reply(reply)


def _more_may_follow(reply: Reply, sent: SentCommand) -> bool:
    streams = isinstance(sent.command, iso15693.Scan) and reply.status == status.SUCCESS
    return streams or sent.frame[1] == BROADCAST


def explain_command(offset: int, frame: bytes, known: Recognised | None) -> Explanation:
    command = known.command if known else None
    hide = command is None or command.secret
    if known is None:
        name, message = "unknown", f"no manual lists Cmd {frame[2]:02X} with State {frame[3]:02X}"
    else:
        name, message = known.name, known.problem and f"not valid: {known.problem}"
    fields = {} if command is None else _fields(command, hide)
    shown = _hex(frame, 4 if hide else None)
    return Explanation("command", offset, len(frame), shown, frame[1], name, message, fields)


def explain_reply(offset: int, frame: bytes, sent: SentCommand | None) -> Explanation:
    reply = Reply.from_frame(frame)
    command = sent.command if sent else None
    fields: dict[str, Any] = {}
    ambiguity, hide = None, False
    name, message = _name_and_meaning(reply, sent)
    if reply.data and not status.is_refusal(reply.status, len(reply.data)):
        if sent is None and (command := _guess_command(reply)):
            ambiguity = "no command before it fits, so its meaning is a guess from its shape"
        if command is None:
            # It could come from a sector trailer, or from a type B card.
            hide = len(reply.data) >= _KEY_SIZE or sent is not None
            fields = {"data": HIDDEN if hide else _to_json_value(reply.data)}
            if not (sent or _is_heartbeat(reply)):
                ambiguity = "no command before it fits, so its data is not decoded"
        elif command.secret:
            hide, fields = True, {"result": HIDDEN}
        else:
            fields = _result(command, reply)
    return Explanation(
        "reply",
        offset,
        len(frame),
        _hex(frame, 3 if hide else None),
        reply.address,
        name,
        message,
        fields,
        answers=sent.known.name if sent and sent.known else None,
        ambiguity=ambiguity,
    )


def _name_and_meaning(reply: Reply, sent: SentCommand | None) -> tuple[str, str]:
    if reply.status == status.SUCCESS:
        return "success", ""
    if _is_heartbeat(reply):
        return "heartbeat", "related readers send status 20 unasked; no manual of ours lists it"
    # The status of a card family is the State of its commands. SRI's is followed by a code.
    is_own_family = sent.frame[3] == reply.status if sent else bool(reply.data)
    if reply.status in _READER_FAULTS and not (is_own_family and reply.status in _CARD_FAMILIES):
        return "reader_fault", (
            f"no manual of ours lists status {reply.status:02X} here; related readers "
            "use 11 to 14 for faults of the antenna, the temperature and the current"
        )
    if reply.status in _CARD_FAMILIES and sent and not is_own_family:
        return "unlisted", f"no manual lists status {reply.status:02X} for this command"
    error = status.status_error(reply)
    return error.name, error.problem


def _guess_command(reply: Reply) -> AnyCommand | None:
    """Return the command that a reply answers, if the shape of its data shows that."""
    data = reply.data
    if _carries_tags(reply) and set(data[TAG_SIZE - 1 :: TAG_SIZE]) == {0xE0}:
        return iso15693.Scan()
    if reply.status != status.SUCCESS:
        return None
    if len(data) == 8 and data[5] == 0 and 0x08 <= data[6] <= 0x0F:
        return reader.GetInfo()
    system_info = iso15693.GetSystemInfo(iso15693.SELECTED)
    return system_info if system_info.fits(data) and data[8] == 0xE0 else None


def _result(command: AnyCommand, reply: Reply) -> dict[str, Any]:
    if isinstance(command, iso15693.Scan) and _carries_tags(reply):
        return {"tags": _to_json_value(sightings(reply.data))}
    if not command.fits(reply.data):
        return {"data": _to_json_value(reply.data)}
    result = _to_json_value(command.decode(reply))
    return result if isinstance(result, dict) else {"result": result}


def _fields(value: Any, hide: bool) -> dict[str, Any]:
    fields = {field.name: getattr(value, field.name) for field in attrs.fields(type(value))}
    return {
        name: HIDDEN if hide and isinstance(item, bytes) else _to_json_value(item)
        for name, item in fields.items()
    }


def _to_json_value(value: object) -> Any:
    """Convert `value` to one that JSON can hold."""
    if isinstance(value, Enum):
        return value.value if isinstance(value.value, str) else value.name
    if isinstance(value, bytes):
        return spaced_hex(value)
    if isinstance(value, Uid):
        return str(value)
    if isinstance(value, tuple):
        return [_to_json_value(item) for item in value]
    return _fields(value, hide=False) if attrs.has(type(value)) else value


def _value_lines(value: Any) -> list[str]:
    """Return a line for each tag or block, and one for anything else."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [", ".join(f"{name} {part}" for name, part in item.items()) for item in value]
    return [str(value)]


def _hex(frame: bytes, shown: int | None) -> str:
    # The CRC is hidden too, as it narrows down the bytes before it.
    if shown is None or shown + 2 >= len(frame):
        return spaced_hex(frame)
    return spaced_hex(frame[:shown]) + " **" * (len(frame) - shown)
