"""What all tags and cards share."""

from collections.abc import Callable

from rr_async.wire.uid import Uid


class SimTag:
    """Anything that can be put in a reader's field."""

    def __init__(self, uid: str | bytes | Uid, uid_size: int, memory_size: int) -> None:
        self._uid = Uid(uid)
        if len(bytes(self._uid)) != uid_size:
            raise ValueError(
                f"{type(self).__name__} needs a UID of {uid_size} bytes, "
                f"but {self._uid} has {len(bytes(self._uid))}"
            )
        self._memory = bytearray(memory_size)

    @property
    def uid(self) -> Uid:
        """What a reader reports for it, in the order in which it is printed."""
        return self._uid

    @property
    def memory(self) -> bytearray:
        """All blocks from block 0 on. Change it in place, and keep its length."""
        return self._memory

    def __repr__(self) -> str:
        return f"{type(self).__name__}('{self._uid}')"


# Returns whether a tag hears the command that its reader is sending.
Hears = Callable[[SimTag], bool]


def afi_matches(asked: int, own: int) -> bool:
    """Zero asks for every family, and a zero low digit for every member of one."""
    return asked in (0, own, own & 0xF0)
