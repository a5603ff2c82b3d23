"""Everything that can go wrong between a caller and a tag."""

from typing import TypeVar


class RRError(Exception):
    """Base of all our errors. The message says where, what happened, and what to try.

    `may_have_changed` is True if the call changed a tag, a card or a reader's setting or output,
    or may have. If it is False, none of those was changed, unless a tag left during a write that
    was sent with `Reader.execute`.
    """

    may_have_changed = False

    def __init__(self, problem: str, *, hint: str = "") -> None:
        super().__init__(problem)
        self.problem = problem
        self.hint = hint
        self.port: str | None = None
        self.address: int | None = None
        self.command: str | None = None

    def __str__(self) -> str:
        reader = None if self.address is None else f"reader {self.address}"
        place = ", ".join(filter(None, (self.port, reader, self.command)))
        sentence = f"{place}: {self.problem}." if place else f"{self.problem}."
        return f"{sentence} {self.hint}".rstrip()


E = TypeVar("E", bound=RRError)


def located(error: E, port: str, address: int | None = None, command: str | None = None) -> E:
    """Set the port, address and command of an error, and return it."""
    error.port, error.address, error.command = port, address, command
    return error


class LinkError(RRError, ConnectionError):
    """The port is missing, busy, forbidden, lost or closed."""


class SecondHostError(LinkError):
    """Another program talks to the same readers, so no reply can be trusted to be ours."""


class WrongLoopError(RRError, RuntimeError):
    """The call came from another event loop than the one that opened the bus. Nothing was sent."""


class ReaderTimeoutError(RRError, TimeoutError):
    """No usable reply came, or the reader is known to be offline."""


class CollisionError(ReaderTimeoutError):
    """Several readers seem to answer at once, at each of `addresses`."""

    def __init__(self, problem: str, *, hint: str = "", addresses: tuple[int, ...] = ()) -> None:
        super().__init__(problem, hint=hint)
        self.addresses = addresses


class OutcomeUnknownError(RRError):
    """A change was sent, and may or may not have taken effect.

    This includes a change that was confirmed and could not be read back: `__cause__` is then that
    failure. It is deliberately not a `TimeoutError`: code that retries on timeouts must not retry
    this.
    """

    may_have_changed = True


class NotAppliedError(OutcomeUnknownError):
    """A reader confirmed a setting, but still has the old value. A restart may yet apply it."""


class StatusError(RRError):
    """The reader replied with an error status. `code` is the tag's or card's own code, if any."""

    def __init__(
        self,
        problem: str,
        *,
        hint: str = "",
        status: int = 0,
        code: int | None = None,
        name: str = "",
    ) -> None:
        super().__init__(problem, hint=hint)
        self.status = status
        self.code = code
        self.name = name


class NoTagError(StatusError):
    """No tag or card answered."""


class FieldOffError(StatusError):
    """The reader's RF field is switched off."""


class LockedError(StatusError):
    """The block, AFI or DSFID is permanently locked."""


class AuthenticationError(StatusError):
    """The card did not accept the key."""


class TagCollisionError(StatusError):
    """Several tags or cards answered where one was needed."""


class UnsupportedError(RRError):
    """This model has no such command. Nothing was sent."""


class IncompleteScanError(RRError):
    """A scan ended early, so some tags in the field may not have been heard."""


class BusOverloadedError(RRError):
    """More than `max_pending` commands are waiting. This one was not queued."""


class AddressInUseError(RRError, ValueError):
    """Another reader already answers at the wanted address. Nothing was changed."""


class IncompleteWriteError(RRError):
    """A tag was changed, but not completely or not as asked. `__cause__` is the failure, if any.

    The first `written` bytes of the data were read back and are safe. The rest may be old or new.
    """

    may_have_changed = True

    def __init__(self, problem: str, *, hint: str = "", written: int = 0) -> None:
        super().__init__(problem, hint=hint)
        self.written = written


class UnknownGeometryError(RRError):
    """Neither the tag nor the chip tables tell how many blocks it has, and of what size."""


class NoContentError(RRError):
    """The tag is blank, or holds another format than the one asked for."""


class BadContentError(RRError):
    """The tag holds the format, but damaged, as by a wrong CRC. The message names the place."""
