"""What a monitor tells its subscribers and callers."""

from collections.abc import Mapping
from datetime import datetime
from typing import TypeAlias

from attrs import field, frozen

from rr_async.contents import Contents
from rr_async.errors import RRError
from rr_async.reader import Reader
from rr_async.wire.uid import Uid

NOTICED_LATE = "this happened while the reader was not polled, so the time is that of noticing"


@frozen
class TagArrived:
    """A tag or card came into a reader's field. Each visit gives one, and then one `TagLeft`.

    Attributes:
        reader: Where it is.
        uid: Its UID, to compare with `Uid(text)` and not with text. A phone keeps the random one
            with which it came.
        time: When it was first heard, in UTC.
        initial: It did not just come. It was there at the reader's first look, or before you
            subscribed. Do not book it, or open a door for it.
        dsfid: The tag's data format byte, or None for an ISO14443A card.
        data: The bytes that the option `read` asks for.
        error: Why there is no `data`, if the read failed.
        contents: What it holds, with the option `contents`. If that read failed, its own `error`
            says why.
        reason: Empty, unless it came while the reader could not be polled. Then `time` is only
            when it was noticed, and this says so.
    """

    reader: Reader
    uid: Uid
    time: datetime
    initial: bool = field(default=False, kw_only=True)
    dsfid: int | None = field(default=None, kw_only=True)
    data: bytes | None = field(default=None, kw_only=True)
    error: RRError | None = field(default=None, kw_only=True)
    contents: Contents | None = field(default=None, kw_only=True)
    reason: str = field(default="", kw_only=True)


@frozen
class TagLeft:
    """A tag or card is no longer in a reader's field, or that reader was removed from the monitor.

    Attributes:
        reader: Where it was.
        uid: The UID of its `TagArrived`.
        time: When the monitor became sure, in UTC.
        initial: Always False, as the present state has no departures.
        reason: Empty, unless it went while the reader could not be polled. Then `time` is only
            when that was noticed, and this says so.
        contents: Those of its `TagArrived`.
    """

    reader: Reader
    uid: Uid
    time: datetime
    initial: bool = field(default=False, kw_only=True)
    reason: str = field(default="", kw_only=True)
    contents: Contents | None = field(default=None, kw_only=True)


@frozen
class InputChanged:
    """The input of an RR9001 has a new level. It takes the option `input`.

    Attributes:
        reader: Whose input it is.
        high: The new level. An input with nothing connected is high.
        time: When it was read, in UTC.
        initial: It did not just change. This is the first reading, or one from before you
            subscribed.
        reason: Empty, unless it changed while the reader could not be polled. Then `time` is only
            when that was noticed, and this says so.
    """

    reader: Reader
    high: bool
    time: datetime
    initial: bool = field(default=False, kw_only=True)
    reason: str = field(default="", kw_only=True)


@frozen
class ReaderOnline:
    """A reader answers, for the first time or again.

    Attributes:
        reader: Which one.
        time: When it answered, in UTC.
        initial: This happened before you subscribed.
    """

    reader: Reader
    time: datetime
    initial: bool = field(default=False, kw_only=True)


@frozen
class ReaderOffline:
    """A reader cannot be polled. Its tags count as present until it returns.

    Attributes:
        reader: Which one.
        time: When the monitor gave up on it, in UTC.
        initial: This happened before you subscribed.
        reason: The cause, in words for a person.
    """

    reader: Reader
    time: datetime
    initial: bool = field(default=False, kw_only=True)
    reason: str = field(default="", kw_only=True)


@frozen
class ZoneCounted:
    """A zone was counted. This is the difference from its last count, and may be empty.

    Attributes:
        zone: Its name.
        taken: The tags that are gone. None of them was last at a reader in `incomplete`.
        added: The tags that are new.
        incomplete: The readers that could not be counted, and why. Their differences follow later.
        opened: When the door was seen to open, in UTC. If it is None, charge nobody.
        time: When the count ended, in UTC.
        initial: Nothing just changed, and `added` is the whole stock. This is the first count ever,
            or the state when you subscribed.
        reason: Empty if this is the plain result of one opening, or of a count that was asked for.
            Otherwise it says what else this covers.
    """

    zone: str
    taken: frozenset[Uid]
    added: frozenset[Uid]
    incomplete: Mapping[Reader, str] = field(hash=False)
    opened: datetime | None
    time: datetime
    initial: bool = False
    reason: str = ""


@frozen
class Count:
    """The result of `Monitor.count`.

    Attributes:
        tags: The tags at each reader that was asked for.
        incomplete: The readers that could not be counted, and why. Their `tags` are the last known.
    """

    tags: dict[Reader, frozenset[Uid]]
    incomplete: dict[Reader, str]


@frozen
class EventsLost:
    """This subscriber fell behind. Forget what you knew: the whole state follows, as `initial`.

    Attributes:
        count: How many events it missed.
        time: When it was told, in UTC.
        initial: Always False.
    """

    count: int
    time: datetime
    initial: bool = field(default=False, kw_only=True)


Change: TypeAlias = TagArrived | TagLeft | InputChanged | ReaderOnline | ReaderOffline

Event: TypeAlias = Change | ZoneCounted | EventsLost
"""Any event of a `Monitor`. Later releases may add more, so let a `match` ignore the rest."""
