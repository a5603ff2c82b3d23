"""What every command tells the line about itself."""

from enum import Enum, StrEnum, auto
from typing import Generic, TypeVar, cast

from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.model import Model

R_co = TypeVar("R_co", covariant=True)

ALL_MODELS = frozenset(Model)
ALL_BUT_LITE = ALL_MODELS - {Model.LITE}
ONLY_RR9001 = frozenset({Model.RR9001})
ONLY_RR3036 = frozenset({Model.RR3036})


class Mode(StrEnum):
    """The air protocol that an RR3036 is set to."""

    ISO15693 = "iso15693"
    ISO14443A = "iso14443a"
    ISO14443B = "iso14443b"


class Effect(Enum):
    """What a command does, which decides what happens when its reply is lost."""

    READS = auto()  # Repeated. If that fails too, nothing has changed.
    SETS = auto()  # Repeated, as twice is the same as once. If that fails, the outcome is unknown.
    ACTS = auto()  # Never repeated: the outcome is unknown.


class Command(Generic[R_co]):
    """A frozen value that `Reader.execute` turns into its result type.

    A command's arguments are public. The members below are internal, and may change. Subclasses
    give each as a plain class attribute where its value is fixed, and else as a property.
    """

    __slots__ = ()

    # Seconds that the reader may work on this beyond the bus's `timeout`.
    work_time = 0.0
    # Whether the reader may also work on this for its whole scan time.
    takes_scan_time = False
    # Whether the request or the reply may hold a key, and so must stay out of logs.
    secret = False
    # Whether this may send ISO15693 tags Quiet, which hides them from continued scans.
    silences_tags = False

    @property
    def models(self) -> frozenset[Model]:
        return ALL_MODELS

    @property
    def needs_mode(self) -> Mode | None:
        return None

    @property
    def effect(self) -> Effect:
        # The safe default: a command that omits this must never be repeated.
        return Effect.ACTS

    @property
    def reply_size(self) -> int:
        """Data bytes in a successful reply; the most there can be, if `fits` is overridden."""
        return 0

    @property
    def deaf_time(self) -> float:
        """Seconds for which the reader may hear nothing after it has answered."""
        return 0.0

    def request(self, model: Model) -> RequestFrame:
        raise NotImplementedError

    def fits(self, data: bytes) -> bool:
        """Return whether `data` has the shape of this command's successful reply."""
        return len(data) == self.reply_size

    def decode(self, reply: Reply) -> R_co:
        """Turn a successful reply that fits into the result."""
        return cast("R_co", None)

    def was_done(self, refusal: Reply) -> bool:
        """Return whether this refusal of a repeat shows that the first attempt worked."""
        return False
