"""Detect which dialect a reader uses. No I/O.

The F0 dialect is the RR9001's: its reader commands have F0 in the State byte. A reader's protocol
bits only suggest a dialect, as some F0 readers support ISO14443 too. And a reader may refuse,
ignore or answer the other dialect's GetInfo. So the suggestion is accepted only once the reader has
answered in that dialect.
"""

from rr_async.wire.model import Model

# One frame may be lost by chance. A refusal counts as both.
_ENOUGH_SILENCES = 2


def dialect_of(model: Model) -> Model:
    return Model.RR3036 if model is Model.RR3036 else Model.RR9001


def other_dialect(dialect: Model) -> Model:
    return Model.RR9001 if dialect is Model.RR3036 else Model.RR3036


class DialectDetection:
    """The evidence about one reader, since it last came online."""

    def __init__(self) -> None:
        self.result: Model | None = None
        # Whether it is proven not to be an F0 reader with ISO14443 that answers any GetInfo.
        self.excludes_f0 = False
        # The dialect that its bits suggest, while it has answered only in the other.
        self.awaited: Model | None = None
        self._silences = 0

    def answered(self, asked: Model, suggested: Model, *, is_certain: bool) -> Model:
        """Return the dialect to try next. `is_certain` is False if the reply may be a late one."""
        # A reader without ISO14443 has no modes, so it may refuse the SetMode that would prove it.
        self.excludes_f0 |= suggested is Model.RR9001
        overrides_bits = self._silences >= _ENOUGH_SILENCES
        # No ISO14443 bits are good evidence for the F0 dialect. All else needs a certain answer.
        is_clearly_f0 = asked is suggested is Model.RR9001
        is_proven = is_certain and (asked is suggested or overrides_bits)
        if self.result is None and (is_clearly_f0 or is_proven):
            self.decide(asked)
        elif self.result is None:
            self.awaited = suggested
        return self.result or (asked if overrides_bits else suggested)

    def missed(self, asked: Model, *, refused: bool, is_certain: bool) -> None:
        self.excludes_f0 |= refused and is_certain and asked is Model.RR9001
        if asked is self.awaited:
            self._silences += _ENOUGH_SILENCES if refused else 1

    def decide(self, dialect: Model) -> None:
        self.result, self.awaited = dialect, None
