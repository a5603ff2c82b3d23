"""An ISO14443B card."""

from contextlib import AbstractAsyncContextManager, suppress

from attrs import evolve

from rr_async.commands import Command, iso14443b
from rr_async.commands.iso14443b import Anticoll, CardInfo, Selection
from rr_async.errors import IncompleteScanError, NoTagError
from rr_async.tags.antenna import Antenna
from rr_async.tags.selected import Selected, using

MAX_CARDS = 16


class CardB(Selected):
    """A selected ISO14443B card. Get one from `Reader.card_b`.

    Attributes:
        pupi: The 4 bytes that identify the card. Some cards draw new ones in each field.
        application_data: The 4 bytes by which the card says what it is for.
        protocol_info: The bytes by which it gives its bit rates, frame size and waiting time.
        cid: The number that the card took for this session.
        mbli: The code for the size of its buffer, or 0 if it does not report one.
    """

    def __init__(
        self, antenna: Antenna, wake: Anticoll, cid: int, info: CardInfo, selection: Selection
    ) -> None:
        super().__init__(antenna)
        self._wake = wake
        self._asked_cid = cid
        self.pupi = info.pupi
        self.application_data = info.application_data
        self.protocol_info = info.protocol_info
        self.cid = selection.cid
        self.mbli = selection.mbli

    def __repr__(self) -> str:
        return f"<CardB {self.pupi.hex().upper()}>"

    async def exchange(
        self, data: bytes, response_length: int = 100, *, timeout: float = 0.1
    ) -> bytes:
        """Send one frame as it is, once, and return the card's answer.

        A card that was halted or deselected is selected again first, which restarts its own
        protocol.
        """
        command = iso14443b.Transparent(data, response_length, timeout)
        async with self._hold():
            await self._ensure_selected()
            try:
                return await self._antenna.execute(command)
            finally:
                # A failure does not drop a type B card, and the caller may want to recover.
                self._antenna.selected = self

    async def select(self) -> None:
        """Select the card again, which restarts its session."""
        async with self._hold():
            self._antenna.selected = None
            await self._ensure_selected()

    async def halt(self) -> None:
        """Halt the card now, rather than at the end of the block."""
        async with self._hold():
            if self._is_selected:
                await self._antenna.execute(self._deselect_command())

    async def _select(self) -> None:
        await _select(self._antenna, self._wake, self.pupi, self._asked_cid)

    def _deselect_command(self) -> Command[None]:
        return iso14443b.Halt(self.pupi)


def open_card_b(
    antenna: Antenna, pupi: bytes | None, afi: int | None, cid: int
) -> AbstractAsyncContextManager[CardB]:
    wake = Anticoll(include_halted=True, afi=afi)
    checked = iso14443b.Select(bytes(4) if pupi is None else pupi, cid)
    wanted = None if pupi is None else checked.pupi

    async def find() -> CardB:
        return CardB(antenna, wake, cid, *await _select(antenna, wake, wanted, cid))

    return using(antenna, find)


async def _select(
    antenna: Antenna, wake: Anticoll, pupi: bytes | None, cid: int
) -> tuple[CardInfo, Selection]:
    async def find_and_select() -> tuple[CardInfo, Selection]:
        info = await _find(antenna, wake, pupi)
        return info, await antenna.execute_or_repeat(iso14443b.Select(info.pupi, cid))

    return await antenna.retry_on_lost_reply(find_and_select)


async def _find(antenna: Antenna, wake: Anticoll, pupi: bytes | None) -> CardInfo:
    # A card that was left active answers no request, but would answer frames meant for another.
    with suppress(NoTagError):
        await antenna.execute(wake)
    await antenna.cycle_field()
    for _ in range(MAX_CARDS):
        info = await antenna.execute_or_repeat(evolve(wake, include_halted=False))
        if pupi in (None, info.pupi):
            return info
        await antenna.try_execute(iso14443b.Halt(info.pupi))
    problem = f"the card was not among the first {MAX_CARDS} that answered"
    raise antenna.locate(IncompleteScanError(problem, hint="Take some cards away."))
