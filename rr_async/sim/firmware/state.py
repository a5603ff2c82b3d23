"""What a reader stores and shows. Its firmware and its user both change it."""

from collections.abc import Callable
from typing import Literal, TypedDict

from rr_async.checks import check_choice, check_int, check_seconds
from rr_async.wire.model import Model

# Version, reader type and protocols.
_IDENTITIES = {
    Model.RR9001: ((3, 8), 0x45, 0x0008),
    Model.LITE: ((1, 2), 0x46, 0x0008),
    Model.RR3036: ((3, 6), 0x45, 0x000C),
}


class ReaderOptions(TypedDict, total=False):
    scan_time: float
    foreign_get_info: Literal["refuse", "ignore", "answer"]
    version: tuple[int, int]
    reader_type: int
    protocols: int
    latency: float
    turnaround: float
    short_reads: bool
    overflow_status: int
    answers_from_new_address: bool
    pads_mode_error: bool
    quirk: str | None


class FirmwareState:
    mode: str
    """The family that it listens for: "iso15693", or on an RR3036 "iso14443a" or "iso14443b"."""
    rf_on: bool
    """False while the field is off, and commands to tags are refused."""
    relay: bool
    """True while an RR9001's relay is active."""
    outputs: tuple[bool, bool]
    """The levels that an RR9001's two outputs were last given."""
    input: bool
    """The level that GetInput reads. A pull-up resistor makes it True until you set it."""

    def __init__(
        self,
        address: int,
        model: Model | str,
        on_new_address: Callable[[], None],
        *,
        scan_time: float = 3.0,
        foreign_get_info: Literal["refuse", "ignore", "answer"] = "refuse",
        version: tuple[int, int] | None = None,
        reader_type: int | None = None,
        protocols: int | None = None,
        latency: float = 0.0,
        turnaround: float = 0.0,
        short_reads: bool = False,
        overflow_status: int = 0x00,
        answers_from_new_address: bool = False,
        pads_mode_error: bool = False,
        quirk: str | None = None,
    ) -> None:
        self._address = check_int("address", address, 0, 254)
        self._model = Model(model)
        self._on_new_address = on_new_address
        self.scan_time = scan_time
        self.foreign_get_info = check_choice(
            "foreign_get_info", foreign_get_info, ("refuse", "ignore", "answer")
        )
        usual_version, usual_type, usual_protocols = _IDENTITIES[self._model]
        version = usual_version if version is None else version
        if not isinstance(version, tuple) or len(version) != 2:
            raise TypeError(f"version must be a pair such as (3, 8), not {version!r}")
        self.version = tuple(check_int("version", part, 0, 255) for part in version)
        self.reader_type = check_int(
            "reader_type", usual_type if reader_type is None else reader_type, 0, 255
        )
        self.protocols = check_int(
            "protocols", usual_protocols if protocols is None else protocols, 0, 0xFFFF
        )
        self.latency = check_seconds("latency", latency)
        self.turnaround = check_seconds("turnaround", turnaround)
        self._block_limits = (12, 6) if short_reads else (28, 15)
        self.overflow_status = check_choice("overflow_status", overflow_status, (0x00, 0x0B))
        self.answers_from_new_address = answers_from_new_address
        self.pads_mode_error = pads_mode_error
        self._quirk = quirk
        self.input = True

    @property
    def model(self) -> Model:
        """Decides which dialect it speaks, and which commands and tags it knows."""
        return self._model

    @property
    def address(self) -> int:
        """Where it answers, from 0 to 254. WriteAddress changes it, and so may you."""
        return self._address

    @address.setter
    def address(self, address: int) -> None:
        self._address = check_int("address", address, 0, 254)
        self._on_new_address()

    @property
    def scan_time(self) -> float:
        """The seconds after which it gives up a scan: 0.3 to 25.5, rounded to tenths."""
        return self._scan_time

    @scan_time.setter
    def scan_time(self, scan_time: float) -> None:
        tenths = round(check_seconds("scan_time", scan_time) * 10)
        if not 3 <= tenths <= 255:
            raise ValueError(f"scan_time must be from 0.3 to 25.5 seconds, not {scan_time}")
        self._scan_time = tenths / 10
