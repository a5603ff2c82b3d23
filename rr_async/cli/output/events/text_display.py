"""The text displays of `watch`: a line for each event, or a live table."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager

from rich.console import Console
from rich.control import Control
from rich.text import Text

from rr_async.cli.output.background_writer import BackgroundWriter
from rr_async.cli.output.events.display import Display
from rr_async.cli.output.events.overview import Overview
from rr_async.cli.output.logs import warnings_passed_to
from rr_async.reader import Reader
from rr_async.service.events.records import Record

_ERASE_RIGHT, _ERASE_BELOW = "\x1b[K", "\x1b[J"


def make_text_display(
    readers: Mapping[str, Reader], writer: BackgroundWriter, *, may_redraw: bool
) -> Display:
    # The console only measures and renders. Only the background writer writes.
    console = Console(file=sys.stdout, markup=False, highlight=False, emoji=False)
    if console.legacy_windows:
        console = Console(file=sys.stdout, color_system=None)
    is_live = may_redraw and not (console.is_dumb_terminal or console.legacy_windows)
    return (_LiveDisplay if is_live else _TextDisplay)(writer, console, Overview(readers))


class _TextDisplay(Display):
    """A line for each event, and the table at the end."""

    def __init__(self, writer: BackgroundWriter, console: Console, overview: Overview) -> None:
        super().__init__(writer)
        self._console = console
        self._overview = overview
        self._has_started = False

    def begin(self) -> None:
        self._has_started = True

    async def show(self, record: Record) -> None:
        await self._writer.send(self._render([self._overview.add_event(record)]))

    def finish(self) -> None:
        if self._has_started:
            self._writer.offer(self._render([Text(), *self._overview.summary(self._width)]))

    @property
    def _width(self) -> int:
        # Terminals differ in what they do after the last column.
        return max(self._console.width - 1, 1)

    def _render(self, lines: Iterable[Text]) -> str:
        with self._console.capture() as capture:
            self._console.print(Text("\n").join(lines), soft_wrap=True)
        return capture.get()


class _LiveDisplay(_TextDisplay):
    """The table, redrawn on a screen of its own, and left behind at the end."""

    _frame: tuple[object, str] | None = None

    def showing_warnings(self, logger: str) -> AbstractContextManager[None]:
        # On stderr, the next redraw would erase them.
        return warnings_passed_to(self._overview.warn, logger)

    def begin(self) -> None:
        super().begin()
        self._writer.offer(f"{Control.alt_screen(True)}{Control.show_cursor(False)}")

    async def show(self, record: Record) -> None:
        self._overview.add_event(record)

    def refresh(self) -> None:
        if not self._writer.is_idle:
            return
        size = self._console.size
        text = self._render(self._overview.screen(self._width, size.height)).removesuffix("\n")
        if (size, text) != self._frame:
            self._frame = size, text
            erasing = text.replace("\n", f"{_ERASE_RIGHT}\r\n")
            self._writer.offer(f"{Control.home()}{erasing}{_ERASE_BELOW}")

    def finish(self) -> None:
        if self._has_started:
            self._writer.offer(f"{Control.show_cursor(True)}{Control.alt_screen(False)}")
        super().finish()
