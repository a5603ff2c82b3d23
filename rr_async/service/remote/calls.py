"""Run clients' calls on the site's readers: in order, once each, and within limits."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from contextvars import Context
from functools import partial
from typing import Any

from attrs import define

from rr_async.commands import iso14443a
from rr_async.errors import BusOverloadedError, OutcomeUnknownError, RRError, located
from rr_async.reader import Reader, antenna_of, handle_of
from rr_async.service.remote import codec
from rr_async.service.remote.hold import ClientHold, hold_ended_error
from rr_async.service.remote.protocol import Call
from rr_async.wire.uid import Uid

logger = logging.getLogger("rr_async")

# Calls and holds that may be open. Each has a connection, of which `rr-async serve` allows 512.
MAX_PER_CALLER = 32
MAX_PER_READER = 64
MAX_IN_ALL = 192
_MAX_REMEMBERED_CALLERS = 4096
_CLOSING_SECONDS = 2.0

Answer = dict[str, Any]


def state_of(reader: Reader) -> dict[str, Any]:
    return {
        "address": reader.address,
        "port": reader.port,
        "model": reader.model,
        "online": reader.online,
        "generation": handle_of(reader).generation(),
    }


@define
class _Caller:
    number: int = -1
    open_calls: int = 0
    hold: ClientHold | None = None


class RunningCall:
    """One call from its arrival to its last answer. None in `answers` marks the end."""

    def __init__(self, reader: Reader, call: Call) -> None:
        self.reader = reader
        self.answers: asyncio.Queue[Answer | None] = asyncio.Queue()
        self._task: asyncio.Task[None] | None = None
        self._call = call
        self._own_hold: ClientHold | None = None

    def start(self, hold: ClientHold | None) -> asyncio.Task[None]:
        return self._last_as_long_as(self._spawn(hold))

    def start_hold(self, hold: ClientHold) -> asyncio.Task[None]:
        self._own_hold = hold
        keeping = self._reporting_errors(partial(hold.keep, partial(self._spawn, hold)))
        task = asyncio.create_task(keeping, name="rr_async hold", context=Context())
        return self._last_as_long_as(task)

    def refuse(self, error: RRError) -> None:
        self._fail(located(error, self.reader.port, self.reader.address))
        self.answers.put_nowait(None)

    def abandon(self) -> None:
        """Drop what is unsent, and end the hold that this call opened."""
        if self._own_hold is not None:
            self._own_hold.end()
        if self._task is not None and not (self._own_hold and self._own_hold.has_begun):
            self._task.cancel()

    def _last_as_long_as(self, task: asyncio.Task[None]) -> asyncio.Task[None]:
        self._task = task
        task.add_done_callback(lambda _: self.answers.put_nowait(None))
        return task

    def _spawn(self, hold: ClientHold | None) -> asyncio.Task[None]:
        context = hold.context.copy() if hold and hold.context else Context()
        answering = self._reporting_errors(partial(self._answer, hold))
        task = asyncio.create_task(answering, name="rr_async remote call", context=context)
        # A pulse may last an hour, for which a client that is gone must not keep the reader.
        if hold is not None and self._call.action != "pulse":
            hold.add(task)
        return task

    async def _reporting_errors(self, run: Callable[[], Awaitable[None]]) -> None:
        try:
            await run()
        except RRError as error:
            self._fail(error)
        except Exception:
            logger.exception("A client's call on %r failed", self.reader)
            self._fail(OutcomeUnknownError("the call failed in the gateway", hint="See its log."))

    def _fail(self, error: RRError) -> None:
        answer = {"error": codec.encode_error(error), "state": state_of(self.reader)}
        self.answers.put_nowait(answer)

    async def _answer(self, hold: ClientHold | None) -> None:
        reader, argument, result = self.reader, self._call.argument, None
        match self._call.action:
            case "execute":
                if isinstance(argument, iso14443a.Request):
                    antenna_of(reader).cards_may_be_awake = True
                tag = Uid(self._call.tag) if self._call.tag else None
                result = await (hold.execute(argument, tag) if hold else reader.execute(argument))
            case "scan":
                async with aclosing(reader.scan(afi=argument.afi, renew=argument.renew)) as scan:
                    async for seen in scan:
                        self.answers.put_nowait({"heard": codec.encode(seen)})
            case "pulse":
                self.answers.put_nowait({"started": True})
                await reader.pulse_relay(argument)
            case "written" if hold is not None:
                await hold.report_writes(None if argument is None else RRError(argument))
        self.answers.put_nowait({"result": codec.encode(result), "state": state_of(reader)})
        if self._own_hold is None:
            # The end then goes out with the result, and not a turn of the loop later.
            self.answers.put_nowait(None)


class RemoteCalls:
    """All calls of one gateway's clients."""

    def __init__(self) -> None:
        self._callers: OrderedDict[tuple[str, str], _Caller] = OrderedDict()
        self._open: dict[asyncio.Task[None], RunningCall] = {}

    def start(self, reader: Reader, call: Call) -> RunningCall:
        running, caller = RunningCall(reader, call), self._caller_of(call)
        try:
            hold = self._admit(reader, caller, call)
        except RRError as error:
            running.refuse(error)
            return running
        if call.hold == call.number:
            caller.hold = ClientHold(reader, call.number)
            task = running.start_hold(caller.hold)
        else:
            task = running.start(hold)
        caller.open_calls += 1
        self._open[task] = running
        task.add_done_callback(partial(self._ended, caller))
        return running

    def end_holds(self) -> None:
        for caller in self._callers.values():
            if caller.hold is not None:
                caller.hold.end()

    async def aclose(self) -> None:
        """Call this before the buses close, so that a field can still be switched on."""
        for running in self._open.values():
            running.abandon()
        if self._open:
            await asyncio.wait(self._open, timeout=_CLOSING_SECONDS)

    def _admit(self, reader: Reader, caller: _Caller, call: Call) -> ClientHold | None:
        """Return the hold that the call runs in, unless it is outside or opens one."""
        if call.number <= caller.number:
            problem = "the call came twice, or after a later one, and was not run this time"
            raise OutcomeUnknownError(problem, hint="Let no proxy repeat a POST.")
        caller.number, hold = call.number, caller.hold
        if hold is not None and hold.number != call.hold:
            hold.end(in_order=hold.number == call.left_in_order)
            caller.hold = hold = None
        if call.hold not in (None, call.number) and (hold is None or hold.context is None):
            raise hold_ended_error()
        if call.action != "release":
            _check_limit(caller.open_calls, MAX_PER_CALLER, "of this client at this reader")
            # A holder must be able to finish, as the others wait for it.
            if hold is None or call.action == "pulse":
                at_reader = sum(each.reader is reader for each in self._open.values())
                _check_limit(at_reader, MAX_PER_READER, "at this reader")
                _check_limit(len(self._open), MAX_IN_ALL, "at the gateway")
        return hold

    def _caller_of(self, call: Call) -> _Caller:
        callers, key = self._callers, (call.caller, call.reader)
        if key not in callers:
            if len(callers) >= _MAX_REMEMBERED_CALLERS:
                del callers[next(old for old, each in callers.items() if not each.open_calls)]
            callers[key] = _Caller()
        callers.move_to_end(key)
        return callers[key]

    def _ended(self, caller: _Caller, task: asyncio.Task[None]) -> None:
        caller.open_calls -= 1
        del self._open[task]


def _check_limit(count: int, limit: int, where: str) -> None:
    if count >= limit:
        hint = "Await calls before making more."
        raise BusOverloadedError(f"{limit} calls {where} are open already", hint=hint)
