"""One reader, on a bus of ours or behind a gateway."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import TypeVar

from anyio.lowlevel import checkpoint_if_cancelled

from rr_async.backend import Backend, LocalBackend
from rr_async.checks import check_seconds
from rr_async.commands import reader as commands
from rr_async.commands.base import Command, Effect
from rr_async.commands.inventory import Scan, Sighting
from rr_async.commands.raw import Raw, RawReply
from rr_async.commands.reader import GetInfo, ReaderInfo, WriteAddress, WriteScanTime
from rr_async.line.background import Background
from rr_async.line.handle import Handle
from rr_async.line.stats import ExchangeCounters, Latencies
from rr_async.tags import Card, CardB, CardSighting, SriTag, Tag, search_a, search_sri
from rr_async.tags.antenna import Antenna
from rr_async.tags.card_b import open_card_b
from rr_async.tags.changes import STORING_COMMANDS
from rr_async.tags.identify import open_card
from rr_async.tags.keys import Keys
from rr_async.tags.observed_writes import is_observing, noting_write, observing
from rr_async.tags.sri import open_sri
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

R = TypeVar("R")

# Looking an enum's member up is slow in Python 3.11, which matters once for each command.
_READS = Effect.READS


class Reader:
    """A handle on one reader, from `Bus.reader` or `Client.reader`. Tasks may share it.

    Cancelling a call drops its command if that is unsent. Once sent, the command finishes
    on the line, and only the result is dropped.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._antenna = Antenna(
            self,
            backend.exclusive,
            backend.generation,
            lambda: backend.observer,
            is_shared=not is_local(self),
        )

    def __repr__(self) -> str:
        return f"<Reader {self.address} on {self.port}>"

    @property
    def address(self) -> int:
        """The present address. A `BROADCAST` handle has 255 until it has found its reader."""
        return self._backend.address

    @property
    def port(self) -> str:
        """The URL of this reader's bus."""
        return self._backend.port

    @property
    def model(self) -> Model | None:
        """The model that was named or last detected, or None before first contact."""
        return self._backend.model

    @property
    def online(self) -> bool:
        """Whether the reader has answered, and has not gone silent or lost its port since."""
        return self._backend.online

    async def info(self) -> ReaderInfo:
        """Ask the reader for its model, version and settings."""
        return await self.execute(GetInfo())

    async def execute(self, command: Command[R]) -> R:
        """Send any command of `rr_async.commands`, and return its result.

        The model is detected, the mode switched, and a lost command repeated where that is safe.
        """
        if not isinstance(command, Command):
            raise TypeError(f"expected a command such as GetInfo(), not {type(command).__name__}")
        if command.effect is not _READS:
            # Inside a cancelled anyio scope, nothing that changes anything may start.
            await checkpoint_if_cancelled()
            if self._backend.observer is not None and type(command) in STORING_COMMANDS:
                async with self._observing_lone_write(command):
                    with noting_write(command):
                        return await self._backend.execute(command)
        return await self._backend.execute(command)

    @asynccontextmanager
    async def _observing_lone_write(self, command: Command[R]) -> AsyncIterator[None]:
        """Treat a command that names its tag, and is no part of a call on it, as such a call."""
        if is_observing() or not isinstance(uid := getattr(command, "uid", None), Uid):
            yield
        else:
            async with self._antenna.exclusive(), observing(self._antenna, uid):
                yield

    async def raw(self, cmd: int, state: int, data: bytes = b"") -> RawReply:
        """Send a command that this library does not know. It is never repeated.

        A status that the manuals list as an error raises `StatusError`. Any other is returned.
        """
        return await self.execute(Raw(cmd, state, data))

    def scan(self, *, afi: int | None = None, renew: bool = True) -> AsyncGenerator[Sighting, None]:
        """Yield each ISO15693 tag in the field once, as soon as it is heard.

        With `renew=False`, only tags that no scan has heard since they arrived will answer.

        The iteration ends normally only if the scan was complete, and raises otherwise, after
        yielding what was heard. The scan never waits for the loop's body, which may be slow, use
        this reader, or `break`.
        """
        return self._backend.scan(Scan(afi, renew))

    def exclusive(self) -> AbstractAsyncContextManager[None]:
        """Take exclusive use of this reader. Other readers go on using the line.

        The holder is the block and the tasks started in it. Blocks nest, and two nested blocks side
        by side take turns.
        """
        return self._backend.exclusive()

    def tag(
        self,
        uid: Uid | str,
        *,
        blocks: int | None = None,
        block_size: int | None = None,
        option_flag: bool | None = None,
    ) -> Tag:
        """Return an ISO15693 tag. Nothing is sent yet, and making a new one each time is cheap.

        Pass `blocks` and `block_size` for a chip whose size cannot be detected, and `option_flag`
        if its maker's usual write type is wrong.
        """
        return Tag(self._antenna, uid, blocks, block_size, option_flag)

    def card(
        self, uid: Uid | str | None = None, *, keys: Keys | None = None
    ) -> AbstractAsyncContextManager[Card]:
        """Hold the reader, and select the ISO14443A card in the field, or the one with `uid`.

        `keys` open a Classic's sectors: one key, several to try in turn, or a mapping from sector
        to either. The default is the factory's key A.
        """
        return open_card(self._antenna, uid, keys)

    async def cards(self) -> list[CardSighting]:
        """List all ISO14443A cards in the field by UID, halted or not, or raise.

        If there are any, the field is cycled, and they end up halted. `card` wakes them.
        """
        return await search_a.list_cards(self._antenna)

    def card_b(
        self, pupi: bytes | None = None, *, afi: int | None = None, cid: int = 0
    ) -> AbstractAsyncContextManager[CardB]:
        """Hold the reader, and select an ISO14443B card: the one with `pupi`, or else any."""
        return open_card_b(self._antenna, pupi, afi, cid)

    def sri(self, uid: Uid | str | None = None) -> AbstractAsyncContextManager[SriTag]:
        """Hold the reader, and select the SRI tag in the field, or the one with `uid`."""
        return open_sri(self._antenna, uid)

    async def sri_tags(self) -> list[Uid]:
        """List the UIDs of all SRI tags in the field, or raise. This cycles the field."""
        return await search_sri.list_tags(self._antenna)

    async def open_rf(self) -> None:
        """Switch the RF field on, as it is when the reader starts."""
        await self.execute(commands.OpenRf())

    async def close_rf(self) -> None:
        """Switch the RF field off. Tags lose power, and a monitor calls the reader offline."""
        await self.execute(commands.CloseRf())

    async def set_address(self, address: int) -> None:
        """Store a new address, and return once the reader answers there. This handle follows it.

        Making sure that the address is free takes about twice the `timeout`. Once the command is
        sent, a cancellation waits until the reader is found.

        Raises:
            AddressInUseError: Another reader answers there. Nothing was changed.
            OutcomeUnknownError: The reader confirmed the address and still answers at its old one,
                or it cannot be found. The handle keeps the old address.
        """
        await self._backend.set_address(WriteAddress(address))

    async def set_scan_time(self, seconds: float) -> None:
        """Store how long one round of a scan may take, from 0.3 to 25.5 s, and read it back.

        Raises:
            OutcomeUnknownError: The reader confirmed the time and still reports another, or the
                time could not be read back.
        """
        await self.execute(WriteScanTime(seconds))

    async def set_outputs(self, output1: bool, output2: bool) -> None:
        """Set the levels of an RR9001's two outputs, always both at once."""
        await self.execute(commands.SetOutputs(output1, output2))

    async def get_input(self) -> bool:
        """Return whether an RR9001's input is high."""
        return await self.execute(commands.GetInput())

    async def set_relay(self, active: bool) -> None:
        """Switch an RR9001's relay and leave it so. To open a door, use `pulse_relay`."""
        await self.execute(commands.SetRelay(active))

    async def pulse_relay(self, seconds: float) -> None:
        """Make the relay active for 0.01 to 3600 s, and return once it is released again.

        Pulses that overlap merge into one. Once the relay may be active, the bus always releases
        it: also if this call is cancelled or fails, as soon as a lost reader or port is back, and
        early if the bus closes.
        """
        check_seconds("seconds", seconds, 0.01, 3600)
        await checkpoint_if_cancelled()
        await self._backend.pulse_relay(seconds)

    async def set_led(self, on: float = 0.1, off: float = 0.1, times: int = 1) -> None:
        """Start flashing. This reader's next command waits until the pattern has ended."""
        await self.execute(commands.SetLed(on, off, times))

    async def beep(self, on: float = 0.1, off: float = 0.1, times: int = 1) -> None:
        """Start beeping. This reader's next command waits until the pattern has ended."""
        await self.execute(commands.Beep(on, off, times))


def is_card(uid: Uid) -> bool:
    """No ISO14443A card has a UID of 8 bytes, and every ISO15693 tag does."""
    return len(bytes(uid)) != 8


def tag_or_card(
    reader: Reader,
    uid: Uid,
    *,
    keys: Keys | None = None,
    blocks: int | None = None,
    block_size: int | None = None,
) -> AbstractAsyncContextManager[Tag | Card]:
    """Open whichever `uid` belongs to. `keys` are for a card, and the sizes for a tag."""
    if is_card(uid):
        return reader.card(uid, keys=keys)
    return nullcontext(reader.tag(uid, blocks=blocks, block_size=block_size))


def is_local(reader: Reader) -> bool:
    return isinstance(reader._backend, LocalBackend)


def handle_of(reader: Reader) -> Handle:
    assert isinstance(reader._backend, LocalBackend)
    return reader._backend.handle


def latencies_of(reader: Reader) -> Latencies:
    station = handle_of(reader).station
    return (ExchangeCounters() if station is None else station.counters).latencies()


def antenna_of(reader: Reader) -> Antenna:
    return reader._antenna


def background_of(reader: Reader) -> Background:
    """Return a new `Background` for one monitor's use of a reader."""
    return Background(handle_of(reader))
