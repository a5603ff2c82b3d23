"""One reader under examination, and the few moves that all checks make with it."""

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
from rr_async.diagnostics.doctor.witness import Turn, Witness
from rr_async.errors import NoTagError, OutcomeUnknownError, RRError, StatusError
from rr_async.monitor.options import Options
from rr_async.reader import Reader
from rr_async.wire.frames import Reply, Request
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

R = TypeVar("R")

# No maker has the code 00.
NO_ONE = Uid("E000000000000000")
ATTEMPTS = 3
_ISO14443_BITS = 0x06
# A scan that ran out of time was not busy with its tags, if it had this long for each.
_AMPLE = 0.25
# The bus tries an offline reader or a lost port again within about this long.
_RECOVERY = 1.2


@frozen
class Wanted:
    """What the site file or the command line says of a reader."""

    address: int
    name: str | None = None
    model: Model | None = None
    options: Options = Factory(Options)


@frozen
class _Once(Command[None]):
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

    def request(self, model: Model) -> Request:
        return self.command.request(self.dialect)

    def fits(self, data: bytes) -> bool:
        return True


@define(eq=False)
class Subject:
    """`info` is what was detected, and `model` what the reader has proved to be."""

    reader: Reader
    witness: Witness
    wanted: Wanted
    info: ReaderInfo
    model: Model
    report: ReaderReport
    tags: list[Uid] = Factory(list)
    # The seconds that each kind of exchange takes, as the host sees them.
    seconds: dict[str, float] = Factory(dict)
    was_field_off: bool = False
    looks_slowly: bool = False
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
    def scans_badly(self) -> bool:
        """Whether its scans take so long, or tell so little, that it is best spared more."""
        return self.looks_slowly or self.bad_scan is not None

    @property
    def claims_cards(self) -> bool:
        """Whether it has the protocol bits of an RR3036, as some of the other dialect do too."""
        return bool(self.info.protocols & _ISO14443_BITS)

    @property
    def other_dialect(self) -> Model:
        return Model.RR9001 if self.model is Model.RR3036 else Model.RR3036

    @property
    def last_turn(self) -> Turn:
        """The latest exchange with this reader that was none of the bus's own checks."""
        return next(
            turn
            for turn in reversed(self.witness.turns)
            if turn.exchange.address == self.address and not turn.is_check
        )

    @property
    def is_left_dark(self) -> bool:
        """Whether its field was on, and no answered OpenRf has followed the last CloseRf."""
        for exchange in (turn.exchange for turn in reversed(self.witness.turns)):
            if exchange.address == self.address:
                if isinstance(exchange.command, CloseRf):
                    return not self.was_field_off
                if isinstance(exchange.command, OpenRf) and exchange.answered:
                    break
        return False

    async def ask(self, command: Command[R]) -> R | None:
        """Give a command's result, or None if the reader or the tag says no."""
        try:
            return await self.reader.execute(command)
        except StatusError:
            return None

    async def send(
        self, command: Command[Any], *, dialect: Model | None = None, counts: bool = False
    ) -> Reply | None:
        """Send a command once, and give its reply, even a refusal or one that no manual lists."""
        counting = nullcontext() if counts else self.witness.aside()
        with counting, suppress(StatusError, OutcomeUnknownError):
            await self.reader.execute(_Once(command, dialect or self.model))
        turn = self.last_turn
        unasked = (piece.reply for piece in turn.of_kind("unasked"))
        unlisted = (it for it in unasked if it.address == self.address and not is_listed(it.status))
        return turn.exchange.reply or next(unlisted, None)

    async def scan(self, *, renew: bool) -> ScanRound:
        """Make one round of a scan, and note if it ends as no sound one does."""
        found = await self.reader.execute(Scan(renew=renew))
        if found.status in (NOTHING_DECODED, SCAN_UNFINISHED):
            took = self.last_turn.seconds
            has_time_left = took < self.info.scan_time / 2
            was_idle = not has_time_left and took > _AMPLE * len(found.tags)
            repeats = len(found.tags) - len(set(found.tags))
            if found.status == NOTHING_DECODED or was_idle:
                self.bad_scan = symptoms.faint(self.address)
            elif repeats > FULL_PACK or (has_time_left and len(found.tags) < FULL_PACK):
                self.bad_scan = symptoms.endless(self.address)
        return found

    async def listen(self, *, renew: bool = False) -> set[Uid]:
        """Give the tags of one round of a scan, which are Quiet afterwards."""
        return {tag.uid for tag in (await self.scan(renew=renew)).tags}

    async def reaches(self, uid: Uid) -> bool:
        """Tell whether a tag answers a read. One that refuses it has answered too."""
        try:
            await self.reader.execute(iso15693.ReadBlock(uid, 0))
        except StatusError as error:
            return not isinstance(error, NoTagError)
        return True

    async def cycle_field(self) -> None:
        await self.reader.close_rf()
        await self.reader.open_rf()

    async def put_back(self) -> None:
        if self.model is Model.RR3036:
            await self.reader.execute(SetMode(Mode.ISO15693))
        await (self.reader.close_rf() if self.was_field_off else self.reader.open_rf())


async def persist(reader: Reader, work: Callable[[], Awaitable[R]]) -> R:
    """Try again after the line's errors, which the witness has noted."""
    for _ in range(ATTEMPTS - 1):
        with suppress(RRError):
            return await work()
        if not reader.online:
            await asyncio.sleep(_RECOVERY)
    return await work()


async def to_its_end(work: Coroutine[Any, Any, None]) -> None:
    """Put off a cancellation until `work` is done. A second one reaches it."""
    task = asyncio.create_task(work)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise
