"""Notify listeners, such as a monitor, of everything that happens at a reader."""

from typing import Any, Protocol

from rr_async.commands.base import Command
from rr_async.commands.inventory import Sighting


class Listener(Protocol):
    """It is called from inside the line's callbacks, so it must neither raise nor wait."""

    def on_health_change(self) -> None:
        """The reader may have gone online or offline, been replaced, or switched its field."""

    def on_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        """A scan or an inventory with this AFI heard these tags, which are Quiet now."""

    def on_unheard_tags(self) -> None:
        """Tags may have gone Quiet unheard. Only a renewal finds them."""

    def on_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        """An exchange with the reader held the line between these times of the loop's clock."""


class Listeners(list[Listener]):
    """The listeners of one reader."""

    def __init__(self) -> None:
        super().__init__()
        # Rises whenever tags may have gone Quiet without being heard.
        self.unheard_count = 0
        # For each listener with a deadline, the most seconds that may pass between its polls.
        self.max_intervals: dict[Listener, float] = {}

    def report_health(self) -> None:
        for listener in self:
            listener.on_health_change()

    def report_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        for listener in self:
            listener.on_tags(afi, tags)

    def report_unheard_tags(self) -> None:
        self.unheard_count += 1
        for listener in self:
            listener.on_unheard_tags()

    def report_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        for listener in self:
            listener.on_exchange(command, sent_at, ended_at)

    def take_over(self, others: "Listeners") -> None:
        self.extend(others)
        self.max_intervals.update(others.max_intervals)
        others.clear()
        self.report_health()
