"""Who goes first. The same rule holds among a line's readers and among one reader's jobs."""

from collections import OrderedDict
from contextvars import ContextVar
from enum import IntEnum
from typing import Generic, TypeVar

T = TypeVar("T")

# Callers get this many turns for each turn of background work, where both wait.
_CALLER_TURNS = 4


class Priority(IntEnum):
    URGENT = 0  # A poll that has a deadline. Its sender must limit their rate.
    RECOVERY = 1  # The checks of an offline reader. `ReaderHealth` limits their rate.
    CALLER = 2
    BACKGROUND = 3


URGENT, RECOVERY, CALLER, BACKGROUND = Priority

task_priority: ContextVar[Priority] = ContextVar("rr_async.task_priority", default=CALLER)


class PriorityQueues(Generic[T]):
    """A queue for each priority. Ordered dicts drop a cancelled entry in O(1).

    Urgent work goes first, but not twice in a row while a caller waits.
    """

    def __init__(self) -> None:
        self.urgent: OrderedDict[T, None] = OrderedDict()
        self.recovery: OrderedDict[T, None] = OrderedDict()
        self.callers: OrderedDict[T, None] = OrderedDict()
        self.background: OrderedDict[T, None] = OrderedDict()
        self.by_priority = self.urgent, self.recovery, self.callers, self.background
        self.last_served = BACKGROUND
        self._caller_turns = 0

    @property
    def is_background_due(self) -> bool:
        return self._caller_turns >= _CALLER_TURNS

    def next_priority(self) -> Priority | None:
        if self.urgent and not (self.last_served is URGENT and self.callers):
            return URGENT
        if self.recovery:
            return RECOVERY
        if self.background and (not self.callers or self.is_background_due):
            return BACKGROUND
        return CALLER if self.callers else None

    def count_turn(self, priority: Priority) -> None:
        self.last_served = priority
        if priority is CALLER:
            self._caller_turns += 1
        elif priority is BACKGROUND:
            self._caller_turns = 0
