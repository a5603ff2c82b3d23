"""Tell the owner of a line, such as a gateway, what its callers change."""

from collections.abc import Sequence
from typing import Any, Protocol

from rr_async.commands.base import Command
from rr_async.wire.uid import Uid


class WriteObserver(Protocol):
    async def after_write(
        self, address: int, uid: Uid, commands: Sequence[Command[Any]], error: BaseException | None
    ) -> None:
        """A call has ended whose `commands` may have changed a tag. It still holds the reader."""


class Observer(WriteObserver, Protocol):
    """No method may raise. Those that do not wait are called inside the line's callbacks."""

    def on_relay(self, address: int, active: bool, confirmed: bool) -> None:
        """A relay was switched or, if that was not `confirmed`, may have been."""

    def on_owed_releases(self, addresses: Sequence[int]) -> None:
        """These are now the readers whose relay a pulse has made active, or is about to."""

    async def before_pulse(self) -> None:
        """The pulse waits for this, after `on_owed_releases` has named its reader."""
