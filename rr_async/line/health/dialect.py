"""Find out which dialect a reader speaks. No I/O.

Its protocol bits only suggest one, as some readers of the F0 dialect do ISO14443 too. And a reader
may refuse, ignore or answer the other dialect's GetInfo. So the suggestion holds only once the
reader has answered in that dialect.
"""

from rr_async.wire.model import Model

# One frame may be lost by chance. A refusal counts as both.
_ENOUGH_SILENCES = 2


def dialect_of(model: Model) -> Model:
    return Model.RR3036 if model is Model.RR3036 else Model.RR9001


def other_than(dialect: Model) -> Model:
    return Model.RR9001 if dialect is Model.RR3036 else Model.RR3036


class DialectTrial:
    """The evidence about one reader, since it last came online."""

    def __init__(self) -> None:
        self.verdict: Model | None = None
        # Whether a seeming RR3036 is one, and no F0 reader with ISO14443 that answers any GetInfo.
        self.excludes_f0 = False
        # The dialect that its bits suggest, while it has answered only in the other.
        self.awaited: Model | None = None
        self._silences = 0

    def answered(self, asked: Model, suggested: Model, *, is_certain: bool) -> Model:
        """Give the dialect to ask in next. It is not certain if it may answer an earlier check."""
        # One without ISO14443 has no modes, so it may well refuse the switch that would prove it.
        self.excludes_f0 |= suggested is Model.RR9001
        overrules_bits = self._silences >= _ENOUGH_SILENCES
        # No ISO14443 bits are good evidence for the F0 dialect. All else needs a certain answer.
        is_plain = asked is suggested is Model.RR9001
        is_proven = is_certain and (asked is suggested or overrules_bits)
        if self.verdict is None and (is_plain or is_proven):
            self.decide(asked)
        elif self.verdict is None:
            self.awaited = suggested
        return self.verdict or (asked if overrules_bits else suggested)

    def missed(self, asked: Model, *, refused: bool, is_certain: bool) -> None:
        self.excludes_f0 |= refused and is_certain and asked is Model.RR9001
        if asked is self.awaited:
            self._silences += _ENOUGH_SILENCES if refused else 1

    def decide(self, dialect: Model) -> None:
        self.verdict, self.awaited = dialect, None
