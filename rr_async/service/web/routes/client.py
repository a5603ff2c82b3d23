"""The routes of `rr_async.client`. Their protocol is internal, so OpenAPI does not list them."""

import asyncio
import json
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from starlette.types import Receive, Scope, Send

from rr_async.reader import Reader
from rr_async.service.config.site import Site, formats_at
from rr_async.service.operations.failures import RequestError, parse_json
from rr_async.service.remote import protocol
from rr_async.service.remote.calls import RemoteCalls, RunningCall, state_of
from rr_async.service.remote.parsing import parse_call
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import operation_context, running_feed

# Proxies and compressing middleware pass this type on at once.
_STREAM_HEADERS = [
    (b"content-type", b"text/event-stream"),
    (b"cache-control", b"no-store"),
    (b"x-accel-buffering", b"no"),
]


def add_routes(router: APIRouter, gateway: GatewayContext) -> None:
    @router.get(protocol.PATH, include_in_schema=False)
    async def greet_client() -> Response:
        running_feed(gateway)
        readers = {
            name: _describe(gateway.site, reader) for name, reader in gateway.site.readers.items()
        }
        greeting = {"rr_async_protocol": protocol.VERSION, "readers": readers}
        return JSONResponse(greeting, headers={"Cache-Control": "no-store"})

    @router.post(protocol.PATH, include_in_schema=False)
    async def run_call(request: Request) -> Response:
        context = operation_context(gateway)
        if not gateway.commands:
            reason = (
                "this gateway takes no commands from clients. To allow them, set commands = true "
                "under [gateway] in its site file, or pass Gateway(..., commands=True)"
            )
            raise RequestError(403, "commands_off", reason)
        call = parse_call(parse_json(await request.body()))
        return AnswerStream(gateway.calls, context.reader(call.reader), call)


def _describe(site: Site, reader: Reader) -> dict[str, Any]:
    contents = formats_at(site, reader)
    formats = contents if isinstance(contents, bool) else list(contents)
    return state_of(reader) | {"bus": site.bus_name_of(reader), "contents": formats}


class AnswerStream(Response):
    """Runs the call only while it is being sent, so that no failure can leak a hold."""

    def __init__(self, calls: RemoteCalls, reader: Reader, call: protocol.Call) -> None:
        super().__init__()
        self._start = partial(calls.start, reader, call)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        running = self._start()
        listener = asyncio.create_task(_abandon_on_disconnect(running, receive))
        try:
            # The command goes on the line first, and the headers are sent while it runs.
            await asyncio.sleep(0)
            await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
            is_open = True
            while is_open:
                chunk, is_open = await _next_chunk(running)
                await send({"type": "http.response.body", "body": chunk, "more_body": is_open})
        finally:
            listener.cancel()
            running.abandon()
        if self.background is not None:
            await self.background()


async def _next_chunk(running: RunningCall) -> tuple[bytes, bool]:
    """Return all answers that wait, or a heartbeat, and whether more may follow."""
    try:
        async with asyncio.timeout(protocol.HEARTBEAT_SECONDS):
            answers = [await running.answers.get()]
    except TimeoutError:
        return b":\n\n", True
    answers += [running.answers.get_nowait() for _ in range(running.answers.qsize())]
    text = "".join(f"data: {json.dumps(answer)}\n\n" for answer in answers if answer is not None)
    return text.encode(), None not in answers


async def _abandon_on_disconnect(running: RunningCall, receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
    running.abandon()
