"""Find the readers on a line, and report the progress."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from attrs import Factory, define, evolve

from rr_async.bus import Bus
from rr_async.commands.reader import Mode, ReaderInfo, SetMode, f0_model
from rr_async.commands.status import UNKNOWN_COMMAND
from rr_async.errors import StatusError
from rr_async.reader import Reader
from rr_async.wire.model import Model


@define
class Search:
    """The search of one line. Its results are kept if it is interrupted."""

    addresses: Sequence[int]
    label: str = "Trying addresses"
    tried: int = 0
    _found: dict[int, ReaderInfo] = Factory(dict)
    on_change: Callable[[], object] = lambda: None

    @property
    def found(self) -> list[ReaderInfo]:
        return [self._found[address] for address in sorted(self._found)]

    def begin(self, label: str) -> None:
        self.label, self.tried = label, 0
        self.on_change()

    async def run(self, bus: Bus, part: Sequence[int] = ()) -> None:
        async for info in bus.discover(part or self.addresses, progress=self._advance):
            self._found[info.address] = info
            self.on_change()

    async def confirm_models(self, bus: Bus) -> None:
        for info in self.found:
            model = await confirm_model(bus.reader(info.address), info)
            self._found[info.address] = evolve(info, model=model)

    def _advance(self, _address: int) -> None:
        self.tried += 1
        self.on_change()


async def confirm_model(reader: Reader, info: ReaderInfo, *, may_open_field: bool = False) -> Model:
    """Return the model of the reader that answered GetInfo with `info`.

    A reader that answers GetInfo in both dialects may look like an RR3036 when it is not. Such a
    reader refuses the RR3036's SetMode, from which the bus learns its model, or else its OpenRf.
    """
    if info.model is not Model.RR3036:
        return info.model
    with suppress(StatusError):
        await reader.execute(SetMode(Mode.ISO15693))
    if may_open_field:
        try:
            await reader.open_rf()
        except StatusError as error:
            if error.status == UNKNOWN_COMMAND:
                return f0_model(info.reader_type)
    return reader.model or info.model
