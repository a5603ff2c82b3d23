"""What is under a `Reader` whose line belongs to a gateway."""

import asyncio
import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeVar, cast

from attrs import asdict

from rr_async.client.connection import Connection
from rr_async.client.failures import NoAnswerError
from rr_async.client.turns import ExclusiveBlock, RemoteHold, Turn, Turns, inside
from rr_async.commands.base import Command, Effect
from rr_async.commands.inventory import Scan, Sighting
from rr_async.commands.reader import CloseRf, OpenRf, SetRelay, WriteAddress
from rr_async.errors import LinkError, OutcomeUnknownError, RRError, located
from rr_async.line.observer import WriteObserver
from rr_async.service.remote import codec, protocol
from rr_async.service.remote.hold import hold_ended_error
from rr_async.tags.antenna import StandsAlone
from rr_async.tags.observed_writes import observed_uid
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

R = TypeVar("R")
Answer = dict[str, Any]

# After this, closing the hold's connection tells the gateway instead.
_RELEASE_SECONDS = 1.0


class RemoteBackend:
    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self._name = name
        self.online = False
        self._number = 0
        self._last_outage: LinkError | None = None
        self._left_in_order: int | None = None
        self.releases: set[asyncio.Task[None]] = set()

    def start(self, state: dict[str, Any], turns: Turns) -> None:
        """Call this each time that the client opens, which may be on a new loop or in a fork."""
        self._caller = secrets.token_hex(12)
        self._turns = turns
        self._update(state)

    @property
    def observer(self) -> WriteObserver:
        return self

    def generation(self) -> int:
        return self._generation

    async def execute(self, command: Command[R]) -> R:
        if isinstance(command, CloseRf | OpenRf) and (block := self._turns.innermost_block()):
            block.hold.wants_field_on = isinstance(command, OpenRf)
        return cast("R", await self._call("execute", command))

    async def scan(self, command: Scan) -> AsyncGenerator[Sighting, None]:
        heard: asyncio.Queue[Sighting | None] = asyncio.Queue()
        self._connection.check_open()
        scanning = self._connection.spawn(self._call("scan", command, heard.put_nowait))
        scanning.add_done_callback(lambda _: heard.put_nowait(None))
        try:
            while (seen := await heard.get()) is not None:
                yield seen
        finally:
            scanning.cancel()
        if scanning.cancelled():
            raise self._located(LinkError("the client was closed during the scan"), "Scan")
        scanning.result()

    @asynccontextmanager
    async def exclusive(self, stands_alone: StandsAlone | None = None) -> AsyncIterator[None]:
        """With `stands_alone`, the first command that needs the hold opens it, in one request."""
        turn = await self._take_turn("exclusive")
        if turn.block is not None:
            hold = turn.block.hold
            block = ExclusiveBlock(self._turns, hold, turn.end)
        else:
            hold = RemoteHold(turn, stands_alone)
            block = ExclusiveBlock(self._turns, hold, partial(self._release, hold))
        was_cancelled = False
        try:
            with inside(block):
                try:
                    if stands_alone is None and hold.number is None:
                        await self._call("hold")
                    yield
                except BaseException as error:
                    was_cancelled = not isinstance(error, Exception)
                    hold.was_cancelled |= was_cancelled and turn.block is None
                    raise
        finally:
            # The caller may go on to block its loop, and the reader must not wait for that.
            if hold.release_sent is not None and not was_cancelled:
                await hold.release_sent.wait()

    async def pulse_relay(self, seconds: float) -> None:
        await self._call("pulse", seconds)

    async def set_address(self, command: WriteAddress) -> None:
        await self.execute(command)

    async def after_write(
        self, address: int, uid: Uid, commands: Sequence[Command[Any]], error: BaseException | None
    ) -> None:
        """If this does not get through, the gateway reports the writes as the hold ends."""
        if error is None or isinstance(error, Exception):
            failure = error and (error.problem if isinstance(error, RRError) else str(error))
            with suppress(RRError):
                shortened = failure and failure[: protocol.MAX_FAILURE_LENGTH]
                await self._call("written", shortened)

    async def _take_turn(self, name: str | None) -> Turn:
        outage_before = self._last_outage
        try:
            self._connection.check_open()
            turn = await self._turns.take()
            # As with a lost port, all that waited fail at once, and not after a timeout each.
            if (outage := self._last_outage) is not None and outage is not outage_before:
                turn.end()
                raise LinkError(outage.problem, hint="This call was not sent.")
            return turn
        except RRError as error:
            # A caller that retries at once must not starve the loop.
            await asyncio.sleep(0)
            raise self._located(error, name) from None

    async def _call(
        self,
        action: str,
        argument: Any = None,
        on_heard: Callable[[Sighting], None] = lambda _: None,
    ) -> Any:
        """Send one call in its turn, and return its result."""
        command = SetRelay(True) if action == "pulse" else argument
        is_command, encoded = isinstance(command, Command), codec.encode(argument)
        name = type(command).__name__ if is_command else None
        turn = await self._take_turn(name)
        hold = None if turn.block is None else turn.block.hold
        if hold is not None and is_command and not hold.is_needed_for(command):
            hold = None
        outcome: asyncio.Future[Answer | None] = asyncio.get_running_loop().create_future()

        async def on_answer(answer: Answer) -> None:
            if "heard" in answer:
                on_heard(codec.decode(answer["heard"]))
            elif "started" in answer:
                turn.end()
            elif not outcome.done():
                outcome.set_result(answer)

        if hold is not None and hold.is_lost:
            turn.end()
            await asyncio.sleep(0)
            raise self._located(hold_ended_error(), name)
        try:
            body = self._next_call(action, encoded, hold)
            if hold is not None and hold.stream is None:
                await self._open_hold(hold, body, on_answer, outcome)
            else:
                await self._connection.follow(protocol.PATH, on_answer, body=body)
            if not outcome.done() or (answer := outcome.result()) is None:
                raise NoAnswerError("the gateway ended the call without an answer")
        except RRError as error:
            if isinstance(error, LinkError):
                self.online, self._last_outage = False, error
            if isinstance(error, NoAnswerError):
                if hold is not None:
                    hold.give_up()
                if is_command and command.effect is not Effect.READS:
                    raise self._located(_outcome_unknown(error), name) from error
            self._located(error, name)
            raise
        finally:
            turn.end()
        self._update(answer["state"])
        if "error" in answer:
            raise codec.decode_error(answer["error"])
        return codec.decode(answer["result"])

    async def _open_hold(
        self,
        hold: RemoteHold,
        body: dict[str, Any],
        on_answer: Callable[[Answer], Any],
        outcome: asyncio.Future[Answer | None],
    ) -> None:
        """Wait for the answer to the call that opens a hold. Its stream lasts as long as that."""

        def on_end(_: object) -> None:
            hold.give_up()
            if not outcome.done():
                outcome.set_result(None)

        following = self._connection.follow(protocol.PATH, on_answer, body=body)
        hold.stream = stream = self._connection.spawn(following)
        stream.add_done_callback(on_end)
        try:
            is_answered = await outcome is not None
        except BaseException:
            hold.give_up()
            raise
        if not (is_answered or stream.cancelled()):
            stream.result()

    def _release(self, hold: RemoteHold) -> None:
        if hold.stream is not None and not hold.is_lost:
            if not (hold.was_cancelled or hold.wants_field_on):
                self._left_in_order = hold.number
            hold.release_sent = sent = asyncio.Event()
            body = self._next_call("release", None, None)
            task = self._connection.spawn(self._send_release(body, hold.stream, sent))
            self.releases.add(task)
            task.add_done_callback(self.releases.discard)
            task.add_done_callback(lambda _: sent.set())
        hold.turn.end()

    async def _send_release(
        self, body: dict[str, Any], stream: asyncio.Task[None], sent: asyncio.Event
    ) -> None:
        async def ignore(_: Answer) -> None:
            pass

        try:
            async with asyncio.timeout(_RELEASE_SECONDS):
                await self._connection.follow(protocol.PATH, ignore, body=body, on_sent=sent.set)
                # A stream that is read to its end leaves its connection for the next call.
                await asyncio.wait([stream])
        finally:
            stream.cancel()

    def _next_call(self, action: str, argument: Any, hold: RemoteHold | None) -> dict[str, Any]:
        self._number += 1
        if hold is not None and hold.number is None:
            hold.number = self._number
        call = protocol.Call(
            reader=self._name,
            caller=self._caller,
            number=self._number,
            action=action,
            hold=None if hold is None else hold.number,
            left_in_order=self._left_in_order,
            argument=argument,
            tag=None if (uid := observed_uid()) is None else str(uid),
        )
        return asdict(call, recurse=False)

    def _update(self, state: dict[str, Any]) -> None:
        self.address: int = state["address"]
        self.port: str = state["port"]
        self.model = None if state["model"] is None else Model(state["model"])
        self.online = state["online"]
        self._generation: int = state["generation"]

    def _located(self, error: RRError, command: str | None) -> RRError:
        return located(error, self._connection.url, self.address, command)


def _outcome_unknown(cause: RRError) -> OutcomeUnknownError:
    return OutcomeUnknownError(
        f"the command was sent, but whether it took effect is unknown: {cause.problem}",
        hint="Read the state back before sending it again.",
    )
