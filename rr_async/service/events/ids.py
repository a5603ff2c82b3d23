"""The ids of events.

A change's id is `RUN-POSITION`. RUN is random and new at each start, so no id is used twice, even
if a clock or a file is set back. POSITION counts the changes. A journal continues it across runs.

A replay repeats the state at a position, as events with the ids `RUN-POSITION-REPLAY-REMAINING`.
REPLAY numbers the replays of a run, and REMAINING counts down to 0 within one replay.
"""

import re
import secrets
from typing import NamedTuple, Self

from rr_async.service.events.records import Record

# A subscriber passes this instead of an id, to get all events that are kept.
START = "start"

_ID = re.compile(r"([0-9a-f]{1,32})-([0-9]{1,18})(?:-([0-9]{1,18})-([0-9]{1,18}))?")


class EventId(NamedTuple):
    run: str
    position: int
    replay: int | None = None
    remaining: int = 0

    @classmethod
    def parse(cls, text: str) -> Self | None:
        if not (match := _ID.fullmatch(text)):
            return None
        run, position, replay, remaining = match.groups()
        return cls(run, int(position), None if replay is None else int(replay), int(remaining or 0))

    def __str__(self) -> str:
        change = f"{self.run}-{self.position}"
        return change if self.replay is None else f"{change}-{self.replay}-{self.remaining}"


def new_run() -> str:
    return secrets.token_hex(8)


def position_of(record: Record) -> int:
    return int(record["id"].split("-")[1])


def is_change(record: Record) -> bool:
    """Return False for an event of a replay, and for any notice that events were lost."""
    return bool(record["id"].count("-") == 1)
