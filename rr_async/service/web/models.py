"""The JSON of the routes that are no operations. Fields may be added, but never changed."""

from typing import Annotated, Any

from pydantic import BaseModel, Field, WithJsonSchema

from rr_async.service.event_types import ALL_TYPES
from rr_async.service.operations.bodies import Contents

TimeText = Annotated[str, WithJsonSchema({"type": "string", "format": "date-time"})]
EventType = Annotated[str, WithJsonSchema({"type": "string", "enum": [*ALL_TYPES]})]


class BusState(BaseModel):
    name: str
    url: str
    connected: bool
    refusal: str | None = Field(description="Why the line takes no commands now.")
    exchanges: int
    timeouts: int
    crc_errors: int
    unasked_replies: int = Field(description="Weak evidence of a second host on the line.")


class ReaderState(BaseModel):
    name: str
    bus: str
    address: int
    model: str | None = Field(description="Null until the reader has answered, unless named.")
    online: bool
    reason: str | None = Field(description="Why it is not online.")
    tags: list[str] = Field(description="UIDs. For an offline reader, the last known.")
    stale: bool = Field(description="Whether it is offline or not yet looked at: see `tags`.")
    input: bool | None = Field(description="Whether its input is high. Null if not monitored.")
    exchanges: int
    timeouts: int
    mean_latency: float = Field(description="Seconds from a command to its whole reply.")
    failed_exchange_share: float = Field(
        description="Of its recent exchanges, the share whose reply was lost or damaged."
    )
    missed_check_share: float = Field(
        description="Of its recent checks of tags that were there, the share with no answer."
    )


class TagOut(BaseModel):
    uid: str
    since: str = Field(description="The time of the count that found it taken.")


class ZoneState(BaseModel):
    name: str
    readers: list[str]
    door: str | None = Field(description="The reader whose input has the door's contact.")
    open: bool | None = Field(description="Null without a door, or while its state is unknown.")
    counted: str | None = Field(description="The time of its last event.")
    stock: list[str] | None = Field(description="The UIDs at that count. Null before the first.")
    out: list[TagOut] = Field(description="What was taken and is not back, newest first.")
    incomplete: dict[str, str] = Field(description="The readers that it left out, and why.")
    stale: bool = Field(description="Whether one of its readers is offline or not yet looked at.")


class Whereabouts(BaseModel):
    uid: str
    present: bool
    bus: str
    reader: str = Field(description="Where it came last or, if it is gone, where it left.")
    address: int
    readers: list[str] = Field(description="All readers that hear it now.")
    since: str | None = Field(description="When it arrived, if it is present.")
    last_seen: str | None = Field(description="When it left, if it is gone.")
    stale: bool = Field(description="Whether its reader is offline, so that it may have left.")
    reason: str | None = Field(description="Set if that time is only when the change was noticed.")
    contents: Contents | None = Field(description="What it holds, or held when it left.")


class History(BaseModel):
    events: list[dict[str, Any]] = Field(description="JSON events, as on the stream.")
    next: str | None = Field(description="Pass it as `after` for more. Null at the end.")
    journal: bool = Field(description="If false, only the latest events of this run are kept.")


class Problem(BaseModel):
    error: str = Field(description="A stable name for programs, such as no_tag.")
    reason: str = Field(description="What happened and what to try, for people.")
    written: int | None = Field(
        default=None, description="With incomplete_write: how many bytes are safely written."
    )
    may_have_changed: bool | None = Field(
        default=None, description="Given if the request may have had an effect all the same."
    )
