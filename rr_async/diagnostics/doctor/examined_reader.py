"""One reader that is being examined, and the operations that all checks share."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from attrs import Factory, define, frozen

from rr_async.commands import iso15693
from rr_async.commands.base import Command, Effect, Mode
from rr_async.commands.inventory import FULL_PACK, Scan, ScanRound
from rr_async.commands.reader import CloseRf, OpenRf, ReaderInfo, SetMode
from rr_async.commands.status import NOTHING_DECODED, SCAN_UNFINISHED, is_listed
from rr_async.diagnostics.doctor import symptoms
from rr_async.diagnostics.doctor.findings import Finding, ReaderReport
from rr_async.diagnostics.doctor.traffic_log import LogEntry, TrafficLog
from rr_async.errors import NoTagError, OutcomeUnknownError, RRError, StatusError
from rr_async.monitor.options import Options
from rr_async.reader import Reader
from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

R = TypeVar("R")

# No maker has the code 00.
ABSENT_UID = Uid("E000000000000000")
ATTEMPTS = 3
# A test that concludes from a tag's silence asks this often, as a weak tag misses many commands.
TRIES_FOR_SILENCE = 6
_ISO14443_BITS = 0x06
# A scan that ran out of time was not busy with its tags, if it had this long for each.
_AMPLE_TIME_PER_TAG = 0.25
# The bus tries an offline reader or a lost port again within about this long.
_RECONNECT_TIME = 1.2


@frozen
class ExpectedReader:
    """What the site file or the command line says of a reader."""

    address: int
    name: str | None = None
    model: Model | None = None
    options: Options = Factory(Options)


@frozen
class _SentOnce(Command[None]):
    """A command's bytes in some dialect, sent to any model, and never repeated."""

    command: Command[Any]
    dialect: Model

    effect = Effect.ACTS

    @property
    def needs_mode(self) -> Mode | None:
        return self.command.needs_mode

    @property
    def reply_size(self) -> int:
        return self.command.reply_size

    def request(self, model: Model) -> RequestFrame:
        return self.command.request(self.dialect)

    def fits(self, data: bytes) -> bool:
        return True


@define(eq=False)
class ExaminedReader:
    """`info` is what was detected, and `model` what the reader has proved to be."""

    reader: Reader
    log: TrafficLog
    expected: ExpectedReader
    info: ReaderInfo
    model: Model
    report: ReaderReport
    tags: list[Uid] = Factory(list)
    tags_in_full_scan: int = 0
    # The seconds that each kind of exchange takes, as the host sees them.
    seconds: dict[str, float] = Factory(dict)
    was_field_off: bool = False
    has_slow_empty_scans: bool = False
    bad_scan: Finding | None = None
    # The tag of --write-test, if it has passed that test here.
    writable: Uid | None = None
    waits_for_sri_writes: bool | None = None

    @property
    def address(self) -> int:
        return self.info.address

    @property
    def firmware(self) -> tuple[object, ...]:
        return self.model, self.info.version, self.info.reader_type, self.info.protocols

    @property
    def has_bad_scans(self) -> bool:
        """Whether its scans are so slow or so faulty that no more should be sent."""
        return self.has_slow_empty_scans or self.bad_scan is not None

    @property
    def reports_iso14443(self) -> bool:
        """Whether it has the protocol bits of an RR3036, as some of the other dialect do too."""
        return bool(self.info.protocols & _ISO14443_BITS)

    @property
    def other_dialect(self) -> Model:
        return Model.RR9001 if self.model is Model.RR3036 else Model.RR3036

    @property
    def last_entry(self) -> LogEntry:
        """The latest exchange with this reader that was not one of the bus's own checks."""
        return next(
            entry
            for entry in reversed(self.log.entries)
            if entry.exchange.address == self.address and not entry.is_check
        )

    @property
    def is_field_left_off(self) -> bool:
        """Whether its field was on, and no answered OpenRf has followed the last CloseRf."""
        for exchange in (entry.exchange for entry in reversed(self.log.entries)):
            if exchange.address == self.address:
                if isinstance(exchange.command, CloseRf):
                    return not self.was_field_off
                if isinstance(exchange.command, OpenRf) and exchange.answered:
                    break
        return False

    async def ask(self, command: Command[R]) -> R | None:
        """Return a command's result, or None if the reader or the tag refuses."""
        try:
            return await self.reader.execute(command)
        except StatusError:
            return None

    async def send(
        self, command: Command[Any], *, dialect: Model | None = None, is_counted: bool = False
    ) -> Reply | None:
        """Send a command once, and return its reply, even a refusal or one that no manual lists."""
        counting = nullcontext() if is_counted else self.log.uncounted()
        with counting, suppress(StatusError, OutcomeUnknownError):
            await self.reader.execute(_SentOnce(command, dialect or self.model))
        entry = self.last_entry
        unasked = (chunk.reply for chunk in entry.of_kind("unasked"))
        unlisted = (it for it in unasked if it.address == self.address and not is_listed(it.status))
        return entry.exchange.reply or next(unlisted, None)

    async def scan(self, *, renew: bool) -> ScanRound:
        """Make one round of a scan, and note in `bad_scan` if it ends abnormally."""
        found = await self.reader.execute(Scan(renew=renew))
        if found.status in (NOTHING_DECODED, SCAN_UNFINISHED):
            took = self.last_entry.seconds
            has_time_left = took < self.info.scan_time / 2
            was_idle = not has_time_left and took > _AMPLE_TIME_PER_TAG * len(found.tags)
            repeats = len(found.tags) - len(set(found.tags))
            if found.status == NOTHING_DECODED or was_idle:
                self.bad_scan = symptoms.faint(self.address)
            elif repeats > FULL_PACK or (has_time_left and len(found.tags) < FULL_PACK):
                self.bad_scan = symptoms.endless(self.address)
        return found

    async def scan_uids(self, *, renew: bool = False) -> set[Uid]:
        """Return the tags of one round of a scan, which are Quiet afterwards."""
        return {tag.uid for tag in (await self.scan(renew=renew)).tags}

    async def tag_answers(self, uid: Uid, tries: int = 1) -> bool:
        """Return whether a tag answers a read. One that refuses it has answered too."""
        for _ in range(tries):
            try:
                await self.reader.execute(iso15693.ReadBlock(uid, 0))
            except StatusError as error:
                if isinstance(error, NoTagError):
                    continue
            return True
        return False

    async def cycle_field(self) -> None:
        await self.reader.close_rf()
        await self.reader.open_rf()

    async def restore(self) -> None:
        if self.model is Model.RR3036:
            await self.reader.execute(SetMode(Mode.ISO15693))
        await (self.reader.close_rf() if self.was_field_off else self.reader.open_rf())


async def with_retries(reader: Reader, work: Callable[[], Awaitable[R]]) -> R:
    """Try again after the line's errors, which the traffic log has recorded."""
    for _ in range(ATTEMPTS - 1):
        with suppress(RRError):
            return await work()
        if not reader.online:
            await asyncio.sleep(_RECONNECT_TIME)
    return await work()


async def finish_before_cancelling(work: Coroutine[Any, Any, None]) -> None:
    """Delay a cancellation until `work` is done. A second cancellation stops it."""
    task = asyncio.create_task(work)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise
