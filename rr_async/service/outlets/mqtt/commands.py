"""Run the operations that are requested over MQTT. This needs pydantic."""

import asyncio
import hashlib
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from rr_async.errors import RRError
from rr_async.service.config.site_file import site_error
from rr_async.service.operations.bodies import MAX_BODY_BYTES
from rr_async.service.operations.catalog import OPERATIONS
from rr_async.service.operations.failures import (
    RequestError,
    from_library_error,
    from_validation,
    invalid_request,
    parse_json,
)
from rr_async.service.operations.operation import Context, Operation
from rr_async.service.outlets.mqtt.connection import Received
from rr_async.service.outlets.mqtt.transactions import Transaction, Transactions

logger = logging.getLogger("rr_async.mqtt")

MAX_UNDER_WAY = 64
_MAX_TRANSACTION_LENGTH = 128
# A request that is repeated while it runs gets at most this many more answers.
_MAX_REPEATS = 8
# Seconds that a request may have waited in this process, as while the event loop was blocked.
_MAX_AGE = 5.0


class Commands:
    """`respond` is called with the operation's name and each answer."""

    def __init__(
        self,
        allowed: Sequence[str],
        context: Context,
        respond: Callable[[str, dict[str, Any]], None],
    ) -> None:
        self._operations = {operation.name: operation for operation in OPERATIONS}
        if unknown := [name for name in allowed if name not in self._operations]:
            hint = f"The commands are {', '.join(self._operations)}."
            raise site_error("mqtt, commands", f"unknown command {unknown[0][:40]!r}", hint)
        self._allowed = allowed
        self._context = context
        self._respond = respond
        self._transactions = Transactions(context.feed.journal)
        self._tasks: set[asyncio.Task[None]] = set()
        self._repeats: Counter[str] = Counter()

    def handle(self, request: Received) -> None:
        # An empty message clears a retained one.
        if not request.payload:
            return
        name, transaction = request.topic.rpartition("/")[2], None
        try:
            fields = _fields_of(request.payload)
            transaction = _take_transaction(fields)
            _refuse_if_old(request)
            self._start(self._allowed_operation(name), transaction, fields)
        except RequestError as failure:
            self._respond(name, {"transaction": transaction, "status": "error"} | failure.body)

    async def wait_until_idle(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    def _allowed_operation(self, name: str) -> Operation:
        if name in self._allowed:
            return self._operations[name]
        allowed = f"the site file allows {', '.join(self._allowed)}"
        if name in self._operations:
            raise RequestError(403, "not_allowed", f"{name} is not allowed: {allowed}")
        raise RequestError(404, "not_found", f"there is no such command: {allowed}")

    def _start(self, operation: Operation, transaction: str | int, fields: dict[str, Any]) -> None:
        arguments = _arguments_of(operation, fields)
        key, whole = json.dumps(transaction), json.dumps([operation.name, fields], sort_keys=True)
        digest = hashlib.sha256(whole.encode()).hexdigest()[:32]
        if (first := self._transactions.get(key)) is None:
            if len(self._tasks) >= MAX_UNDER_WAY:
                raise RequestError(503, "overloaded", f"{MAX_UNDER_WAY} requests are under way")
            is_harmless = operation.only_reads or operation.is_repeatable
            new = self._transactions.begin(key, digest, only_reads=is_harmless)
            task = asyncio.create_task(
                self._run(operation, arguments, new), name="rr_async command"
            )
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        elif first.digest != digest:
            reason = "another request had this transaction: give each a new one, such as a UUID"
            raise RequestError(409, "transaction_in_use", reason)
        elif first.answer is None:
            self._repeats[key] += 1
        else:
            self._respond(operation.name, {"transaction": transaction} | first.answer)

    async def _run(
        self, operation: Operation, arguments: dict[str, Any], transaction: Transaction
    ) -> None:
        await self._transactions.store(transaction)
        answer = await _answer_of(operation, self._context, arguments)
        self._transactions.finish(transaction, answer)
        for _ in range(1 + min(self._repeats.pop(transaction.key, 0), _MAX_REPEATS)):
            self._respond(operation.name, {"transaction": json.loads(transaction.key)} | answer)
        await self._transactions.store(transaction)


def _fields_of(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_BODY_BYTES:
        raise RequestError(413, "too_large", f"a request may have {MAX_BODY_BYTES} bytes")
    if not isinstance(fields := parse_json(payload), dict):
        raise invalid_request("a request must be a JSON object")
    return fields


def _take_transaction(fields: dict[str, Any]) -> str | int:
    transaction = fields.pop("transaction", None)
    if type(transaction) in (str, int) and 0 < len(str(transaction)) <= _MAX_TRANSACTION_LENGTH:
        return transaction  # type: ignore[no-any-return]
    raise invalid_request(
        f"transaction: give a whole number, or text of up to {_MAX_TRANSACTION_LENGTH} characters, "
        "that is new for each request"
    )


def _refuse_if_old(request: Received) -> None:
    if request.is_retained:
        reason = "a retained request would run again at each connection: clear it, and send anew"
        raise RequestError(422, "retained_request", reason)
    if request.age > _MAX_AGE:
        raise RequestError(503, "overloaded", f"the request waited for over {_MAX_AGE:g} s")


def _arguments_of(operation: Operation, fields: dict[str, Any]) -> dict[str, Any]:
    body, arguments = fields.copy(), dict[str, Any]()
    for name in (parameter.name for parameter in operation.path_parameters):
        arguments[name] = body.pop(name, None)
        if not isinstance(arguments[name], str):
            raise invalid_request(f"{name}: give it as text")
    if (model := operation.body_model) is not None:
        try:
            arguments["body"] = model.model_validate(body)
        except ValidationError as error:
            raise from_validation(error.errors()) from None
    elif body:
        raise invalid_request(f"{min(body)[:40]}: this command has no such field")
    return arguments


async def _answer_of(
    operation: Operation, context: Context, arguments: dict[str, Any]
) -> dict[str, Any]:
    try:
        data = to_jsonable_python(await operation.run(context, **arguments))
    except RequestError as error:
        failure = error
    except RRError as error:
        failure = from_library_error(error)
    except Exception:
        logger.exception("the command %s failed", operation.name)
        failure = RequestError(500, "failed", "the gateway's log has the cause")
    else:
        return {"status": "ok", "data": {} if data is None else data}
    return {"status": "error"} | failure.body
