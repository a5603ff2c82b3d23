"""The base class of the displays of `watch`, and the JSON and CSV displays."""

import json
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

from rr_async.cli.output.background_writer import BackgroundWriter
from rr_async.cli.output.csv_rows import csv_heading, csv_row
from rr_async.cli.output.logs import warnings_on_stderr
from rr_async.service import EVENT_FIELDS
from rr_async.service.events.records import Record


class Display(ABC):
    """Only `show` may wait for the writer, and nothing may block."""

    def __init__(self, writer: BackgroundWriter) -> None:
        self._writer = writer

    def showing_warnings(self, logger: str) -> AbstractContextManager[None]:
        return warnings_on_stderr(logger)

    def begin(self) -> None:  # noqa: B027
        """Called once the site is open."""

    @abstractmethod
    async def show(self, record: Record) -> None: ...

    def refresh(self) -> None:  # noqa: B027
        """Called a few times a second."""

    def finish(self) -> None:  # noqa: B027
        """Called at the end, even if `begin` was not."""


class JsonDisplay(Display):
    async def show(self, record: Record) -> None:
        await self._writer.send(f"{json.dumps(record)}\n")


class CsvDisplay(Display):
    def begin(self) -> None:
        self._writer.offer(csv_heading(EVENT_FIELDS))

    async def show(self, record: Record) -> None:
        await self._writer.send(csv_row(record[name] for name in EVENT_FIELDS))
