"""The ids of events.

A change's id is `RUN-POSITION`. RUN is drawn at each start, so no id comes twice, whatever happens
to a clock or a file. POSITION counts the changes, and a journal carries it on from run to run.

An event that repeats the state at a position is `RUN-POSITION-REPLAY-LEFT`. REPLAY numbers the
replays of a run, and LEFT counts down to 0 within one.
"""

import re
import secrets
from typing import NamedTuple, Self

from rr_async.service.events.records import Record

# What a subscriber gives in place of an id, to get all that is kept.
START = "start"

_ID = re.compile(r"([0-9a-f]{1,32})-([0-9]{1,18})(?:-([0-9]{1,18})-([0-9]{1,18}))?")


class EventId(NamedTuple):
    run: str
    position: int
    replay: int | None = None
    left: int = 0

    @classmethod
    def parse(cls, text: str) -> Self | None:
        if not (match := _ID.fullmatch(text)):
            return None
        run, position, replay, left = match.groups()
        return cls(run, int(position), None if replay is None else int(replay), int(left or 0))

    def __str__(self) -> str:
        change = f"{self.run}-{self.position}"
        return change if self.replay is None else f"{change}-{self.replay}-{self.left}"


def new_run() -> str:
    return secrets.token_hex(8)


def position_of(record: Record) -> int:
    return int(record["id"].split("-")[1])
