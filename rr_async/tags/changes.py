"""Make the error of a call that writes say whether the tag was changed."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from attrs import define

from rr_async.commands import iso14443a, iso15693, sri
from rr_async.errors import IncompleteWriteError, OutcomeUnknownError, RRError, StatusError

STORING_COMMANDS = (
    *(iso15693.WriteBlock, iso15693.WriteAfi, iso15693.WriteDsfid),
    *(iso15693.LockBlock, iso15693.LockAfi, iso15693.LockDsfid),
    *(iso14443a.Write, iso14443a.UltralightWrite, iso14443a.InitValue, iso14443a.Transfer),
    sri.WriteBlock,
)

# The tag's answer was missed or garbled, or was a card's refusal, which looks the same.
NO_CLEAR_ANSWER = (0x0C, 0x0E, 0x10, 0x11)


@define
class WriteCounts:
    """The writes and locks at one antenna that have changed a tag, and those that may have."""

    confirmed: int = 0
    unanswered: int = 0

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count the outcome of one storing command."""
        try:
            yield
        except StatusError as error:
            self.unanswered += error.status in NO_CLEAR_ANSWER
            raise
        self.confirmed += 1

    async def resolve(
        self,
        write: Callable[[], Awaitable[None]],
        is_stored: Callable[[], Awaitable[bool | None]],
        attempts: int,
    ) -> None:
        """Make a write. If it gets no clear answer, `is_stored` decides, if it can tell.

        Only a write that the tag is shown to have missed is made again, so a tag that has left
        gets no second one.
        """
        for attempts_left in reversed(range(attempts)):
            unanswered, stored = self.unanswered, None
            try:
                await write()
                return
            except RRError as error:
                if isinstance(error, OutcomeUnknownError) or self.unanswered > unanswered:
                    with suppress(RRError):
                        stored = await is_stored()
                if stored is None:
                    raise
                self.unanswered = unanswered
                if stored:
                    self.confirmed += 1
                    return
                # After a lost reply, the line has made its own repeats.
                if not (attempts_left and isinstance(error, StatusError)):
                    raise

    @contextmanager
    def reporting(self, change: str, *, in_steps: bool) -> Iterator[None]:
        """Let no error pass for "nothing happened" once a write in this block may have worked.

        `change` names it, as in "the new AFI of the tag". One that is made `in_steps` may be left
        incomplete.
        """
        confirmed, unanswered = self.confirmed, self.unanswered
        try:
            yield
        except (IncompleteWriteError, OutcomeUnknownError):
            raise
        except (RRError, ValueError) as error:
            cause = error.problem if isinstance(error, RRError) else str(error)
            if self.confirmed > confirmed and in_steps:
                problem = f"{change} stopped part-way: {cause}"
                raise IncompleteWriteError(problem, hint="Write it again.") from error
            if self.confirmed > confirmed:
                problem = f"{change} was confirmed, but could not be read back: {cause}"
                raise OutcomeUnknownError(problem, hint="Expect it to be stored.") from error
            if self.unanswered == unanswered:
                raise
            if not isinstance(error, StatusError):
                raise unconfirmed(change, cause) from error
            # The class stays, as most often the tag was not there or refused.
            if not error.may_have_changed:
                error.may_have_changed = True
                error.hint = f"A write was sent, and may have been stored. {error.hint}".rstrip()
            raise


def unconfirmed(change: str, cause: str) -> OutcomeUnknownError:
    problem = f"{change} was not confirmed, but may have been stored: {cause}"
    return OutcomeUnknownError(problem, hint="Read it to see.")
