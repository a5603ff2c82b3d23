"""The answers to recent requests, so that a repeated one does not run twice."""

from collections.abc import Iterator
from typing import Any

import anyio
from attrs import astuple, define

from rr_async.service.journal.journal import Journal

MAX_TRANSACTIONS = 1000
# The answer to a count has no fixed size, so the reads' answers may hold this many tags in all.
MAX_KEPT_TAGS = 20_000
# The journal has one note for each of the latest transactions that may change something.
_NOTE_PREFIX = "mqtt_transaction_"
# Seconds that a request waits for a disk that hangs.
_MAX_WAIT = 1.0
_CUT_SHORT = {
    "status": "error",
    "error": "outcome_unknown",
    "reason": "the gateway stopped before the request had run to its end",
    "may_have_changed": True,
}


@define
class Transaction:
    # The request's `transaction` as JSON, and a digest of the whole request.
    key: str
    digest: str
    # Counts the transactions that may change something. It is None for the others.
    number: int | None
    # None while it runs.
    answer: dict[str, Any] | None = None


class Transactions:
    """Reads are kept apart from changes, so that no flood of reads makes a change run again."""

    def __init__(self, journal: Journal | None) -> None:
        self._journal = journal
        self._reads: dict[str, Transaction] = {}
        stored = sorted(self._stored(), key=lambda each: each.number or 0)
        self._changes = {transaction.key: transaction for transaction in stored}
        self._last_number = (stored[-1].number or 0) if stored else 0

    def get(self, key: str) -> Transaction | None:
        return self._changes.get(key) or self._reads.get(key)

    def begin(self, key: str, digest: str, *, only_reads: bool) -> Transaction:
        self._last_number += not only_reads
        transaction = Transaction(key, digest, None if only_reads else self._last_number)
        recent = self._reads if only_reads else self._changes
        recent[key] = transaction
        if len(recent) > MAX_TRANSACTIONS:
            del recent[next(iter(recent))]
        return transaction

    def finish(self, transaction: Transaction, answer: dict[str, Any]) -> None:
        transaction.answer, tags = answer, 0
        if not _tags_in(transaction):
            return
        for read in reversed(list(self._reads.values())):
            tags += _tags_in(read)
            if tags > MAX_KEPT_TAGS and _tags_in(read) and read is not transaction:
                del self._reads[read.key]

    async def store(self, transaction: Transaction) -> None:
        """Call this before it runs, and again when it has its answer."""
        if self._journal is None or transaction.number is None:
            return
        if self._changes.get(transaction.key) is transaction:
            name = f"{_NOTE_PREFIX}{transaction.number % MAX_TRANSACTIONS}"
            self._journal.set_note(name, astuple(transaction, recurse=False), at_once=True)
            with anyio.move_on_after(_MAX_WAIT):
                await self._journal.flush_note(name)

    def _stored(self) -> Iterator[Transaction]:
        for name, note in ({} if self._journal is None else self._journal.notes).items():
            if name.startswith(_NOTE_PREFIX):
                key, digest, number, answer = note
                yield Transaction(key, digest, number, answer or _CUT_SHORT)


def _tags_in(transaction: Transaction) -> int:
    return len((transaction.answer or {}).get("data", {}).get("tags", ()))
