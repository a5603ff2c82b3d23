"""ISO14443B cards."""

from collections.abc import Callable

from rr_async.checks import check_bytes, check_int
from rr_async.sim.tags.base import SimTag
from rr_async.wire.uid import Uid


def _always_succeed(command: bytes) -> bytes:
    return b"\x90\x00"


class TypeBCard(SimTag):
    """An ISO14443B card, whose `uid` is its PUPI in wire order.

    While it is selected, `responder` gets the data of each Transparent command, and returns the
    card's answer or None for silence. It runs on the event loop. By default it says `90 00`.
    """

    def __init__(
        self,
        pupi: str | bytes | Uid,
        *,
        responder: Callable[[bytes], bytes | None] = _always_succeed,
        application_data: bytes = bytes(4),
        protocol_info: bytes = b"\x00\x81\x71",
        afi: int = 0,
        mbli: int = 0,
    ) -> None:
        super().__init__(pupi, 4, 0)
        if not callable(responder):
            raise TypeError(f"responder must be a function, not {type(responder).__name__}")
        self.responder = responder
        self.application_data = check_bytes("application_data", application_data, 4, 4)
        self.protocol_info = check_bytes("protocol_info", protocol_info, 3, 3)
        self.afi = check_int("afi", afi, 0, 255)
        self.mbli = check_int("mbli", mbli, 0, 15)
