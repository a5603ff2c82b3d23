"""Asyncio driver and RS485 bus manager for RR9001, RR9201, RR9001Lite and RR3036 readers."""

import logging

from rr_async.bus import Bus
from rr_async.commands.inventory import Sighting
from rr_async.commands.raw import RawReply
from rr_async.commands.reader import ReaderInfo
from rr_async.errors import (
    AddressInUseError,
    AuthenticationError,
    BadContentError,
    BusOverloadedError,
    CollisionError,
    FieldOffError,
    IncompleteScanError,
    IncompleteWriteError,
    LinkError,
    LockedError,
    NoContentError,
    NoTagError,
    OutcomeUnknownError,
    ReaderTimeoutError,
    RRError,
    SecondHostError,
    StatusError,
    TagCollisionError,
    UnknownGeometryError,
    UnsupportedError,
    WrongLoopError,
)
from rr_async.line.jobs.broadcast import BroadcastReply, BroadcastResult
from rr_async.line.stats import BusStats, ReaderStats
from rr_async.monitor.events import (
    Count,
    Event,
    EventsLost,
    InputChanged,
    ReaderOffline,
    ReaderOnline,
    TagArrived,
    TagLeft,
    ZoneCounted,
)
from rr_async.monitor.monitor import Monitor
from rr_async.reader import Reader
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

__all__ = [
    "BROADCAST",
    "AddressInUseError",
    "AuthenticationError",
    "BadContentError",
    "BroadcastReply",
    "BroadcastResult",
    "Bus",
    "BusOverloadedError",
    "BusStats",
    "CollisionError",
    "Count",
    "Event",
    "EventsLost",
    "FieldOffError",
    "IncompleteScanError",
    "IncompleteWriteError",
    "InputChanged",
    "LinkError",
    "LockedError",
    "Model",
    "Monitor",
    "NoContentError",
    "NoTagError",
    "OutcomeUnknownError",
    "RRError",
    "RawReply",
    "Reader",
    "ReaderInfo",
    "ReaderOffline",
    "ReaderOnline",
    "ReaderStats",
    "ReaderTimeoutError",
    "SecondHostError",
    "Sighting",
    "StatusError",
    "TagArrived",
    "TagCollisionError",
    "TagLeft",
    "Uid",
    "UnknownGeometryError",
    "UnsupportedError",
    "WrongLoopError",
    "ZoneCounted",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
