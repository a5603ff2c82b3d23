"""The answers to requests that wait to be published. No I/O."""

import json
from collections import deque
from itertools import count, islice
from typing import Any

from rr_async.service.outlets.mqtt.refusals import Message, RefusedMessageFinder

# Beyond this, the oldest are dropped. Their callers can repeat the transaction.
_MAX_WAITING = 1000
# No command has a longer name, and a topic's length is limited.
_MAX_NAME_LENGTH = 100
_TOO_LARGE = "the command ran, but the broker refuses so large an answer"


class Responses:
    def __init__(self, root: str, refusals: RefusedMessageFinder) -> None:
        self._root = root
        self._refusals = refusals
        self._numbers = count()
        self._waiting: deque[Message] = deque()

    def add(self, operation: str, answer: dict[str, Any]) -> None:
        topic = f"{self._root}/response/{operation[:_MAX_NAME_LENGTH]}"
        self._waiting.append(Message(topic, json.dumps(answer), f"answer {next(self._numbers)}"))
        if len(self._waiting) > _MAX_WAITING:
            self._refusals.forget(self._waiting.popleft())

    def first(self, limit: int) -> list[Message]:
        """Return the oldest. One that the broker refuses loses its data, or else is dropped."""
        if self._waiting and self._refusals.is_refused(refused := self._waiting[0]):
            self._refusals.forget(self._waiting.popleft())
            if (answer := json.loads(refused.payload)).get("data"):
                short = {"transaction": answer["transaction"], "status": "error"}
                short |= {"error": "answer_too_large", "reason": _TOO_LARGE}
                self._waiting.appendleft(Message(refused.topic, json.dumps(short), refused.key))
        return list(islice(self._waiting, limit))

    def remove(self, published: list[Message]) -> None:
        for message in published:
            if self._waiting and self._waiting[0] is message:
                self._waiting.popleft()
