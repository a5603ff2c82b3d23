"""HTTP to one gateway. No request is ever repeated here."""

import asyncio
import json
import os
import ssl
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Mapping
from contextlib import aclosing
from functools import lru_cache
from typing import Any, TypeVar, cast

import httpx

from rr_async.client.address import api_urls
from rr_async.client.failures import AccessError, NoAnswerError, RefusedError, error_for
from rr_async.errors import LinkError, RRError, WrongLoopError, located
from rr_async.service.remote import protocol

T = TypeVar("T")
OnMessage = Callable[[Any], Awaitable[None]]

CONNECT_SECONDS = 5.0
# A gateway that says nothing for so long, not even a heartbeat, is gone.
SILENCE_SECONDS = 10.0
_MAX_ANSWER_BYTES = 256 * 1024 * 1024
# Servers close an idle connection after 2 s or more. A request that met that would be in doubt.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=None, keepalive_expiry=1.5)
_parse_url = lru_cache(maxsize=32)(httpx.URL)


def new_transport(context: ssl.SSLContext) -> httpx.AsyncBaseTransport:
    # Unlike httpx's client, this follows no redirect and no proxy variable with the token.
    return httpx.AsyncHTTPTransport(verify=context, limits=_LIMITS)


@lru_cache(maxsize=1)
def _default_ssl_context(*environment: str | None) -> ssl.SSLContext:
    """Loading the certificates takes longer than a call, so clients share them."""
    return httpx.create_ssl_context()


class Connection:
    def __init__(
        self, url: str, headers: Mapping[str, str], ssl_context: ssl.SSLContext | None
    ) -> None:
        self.url = url
        self._api_url = url
        self._headers = {**headers, "accept-encoding": "identity"}
        self._ssl_context = ssl_context
        self._transport: httpx.AsyncBaseTransport | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    async def open(self) -> dict[str, Any]:
        """Find the routes, compare versions, and return the readers' states by name."""
        if self._loop is not None:
            raise RuntimeError("the client is open already: make one for each thread or request")
        self._loop = asyncio.get_running_loop()
        try:
            self._transport = new_transport(await self._load_ssl_context())
            greeting = await self._find_gateway()
            if (version := greeting["rr_async_protocol"]) != protocol.VERSION:
                problem = protocol.describe_mismatch(client=protocol.VERSION, gateway=version)
                raise located(RRError(problem), self.url)
        except BaseException:
            await self.aclose()
            raise
        return dict(greeting["readers"])

    async def aclose(self) -> None:
        transport, self._transport, self._loop = self._transport, None, None
        for task in self._tasks:
            task.cancel()
        try:
            if self._tasks:
                await asyncio.wait(self._tasks)
        finally:
            if transport is not None:
                await transport.aclose()

    def check_open(self) -> httpx.AsyncBaseTransport:
        if self._transport is None:
            hint = "Use it, and its readers, inside `async with Client(...)`."
            raise located(LinkError("the client is not open", hint=hint), self.url)
        if self._loop is not asyncio.get_running_loop():
            hint = "Open a client inside each asyncio.run()."
            error = WrongLoopError("this client is open on another event loop", hint=hint)
            raise located(error, self.url)
        return self._transport

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` until the client closes at the latest. Its error is for whoever awaits it."""
        task = asyncio.create_task(work, name="rr_async client")
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    async def ask(
        self,
        path: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: Any = None,
        silence: float | None = None,
    ) -> Any:
        """GET a route, or POST `body` to it, and return its JSON."""
        request = self._request(path, silence, query=query, body=body)
        content = await self._send(request, None)
        try:
            return json.loads(content)
        except ValueError:
            raise located(NoAnswerError("the answer is not JSON"), self.url) from None

    async def follow(
        self,
        path: str,
        on_message: OnMessage,
        *,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
        silence: float | None = None,
        on_sent: Callable[[], None] | None = None,
    ) -> None:
        """Pass on the JSON of each server-sent event, until the stream ends."""
        request = self._request(path, silence, body=body, headers=headers)
        if on_sent is not None:

            async def trace(step: str, _: object) -> None:
                if step.endswith("send_request_body.complete"):
                    on_sent()

            request.extensions["trace"] = trace
        await self._send(request, on_message)

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    async def _load_ssl_context(self) -> ssl.SSLContext:
        if self._ssl_context is not None or not self.url.startswith("https:"):
            return self._ssl_context or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        environment = map(os.environ.get, ("SSL_CERT_FILE", "SSL_CERT_DIR"))
        return await asyncio.to_thread(_default_ssl_context, *environment)

    async def _find_gateway(self) -> dict[str, Any]:
        failures: list[RRError] = []
        for url in api_urls(self.url):
            self._api_url = url
            try:
                greeting = await self.ask(protocol.PATH)
            except (RefusedError, AccessError, NoAnswerError) as error:
                if error.__cause__ is not None:
                    raise
                failures.append(error)
            else:
                if isinstance(greeting, dict) and "rr_async_protocol" in greeting:
                    return greeting
        for failure in failures:
            if isinstance(failure, AccessError):
                raise failure
        if await self._is_older_gateway():
            problem = "the gateway is older than this client: upgrade rr-async in the gateway"
            raise located(RRError(problem), self.url)
        cause = f": {failures[0].problem}" if failures else ""
        hint = (failures and failures[0].hint) or "Give its URL, with the prefix of its routes."
        raise located(LinkError(f"no gateway answers here{cause}", hint=hint), self.url)

    async def _is_older_gateway(self) -> bool:
        for url in api_urls(self.url):
            self._api_url = url
            try:
                match await self.ask("/buses"):
                    case [{"crc_errors": _}, *_]:
                        return True
            except RRError:
                continue
        return False

    def _request(
        self,
        path: str,
        silence: float | None,
        *,
        query: Mapping[str, Any] | None = None,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> httpx.Request:
        timeout = httpx.Timeout(CONNECT_SECONDS, read=silence or SILENCE_SECONDS)
        return httpx.Request(
            "GET" if body is None else "POST",
            _parse_url(self._api_url + path),
            params=query,
            json=body,
            headers={**self._headers, **(headers or {})},
            extensions={"timeout": timeout.as_dict()},
        )

    async def _send(self, request: httpx.Request, on_message: OnMessage | None) -> bytes:
        transport = self.check_open()
        try:
            response = await transport.handle_async_request(request)
            try:
                is_stream = on_message is not None and response.status_code == 200
                content = await _read(response, on_message if is_stream else None)
            finally:
                await response.aclose()
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            problem = f"the gateway cannot be reached: {_cause_of(error)}"
            failure = LinkError(problem, hint="Check the URL, and that the gateway runs.")
            raise located(failure, self.url) from error
        except (httpx.RequestError, ssl.SSLError, json.JSONDecodeError) as error:
            failure = NoAnswerError(f"the connection to the gateway was lost: {_cause_of(error)}")
            raise located(failure, self.url) from error
        if response.status_code != 200:
            raise located(error_for(response.status_code, content), self.url)
        return content


async def _read(response: httpx.Response, on_message: OnMessage | None) -> bytes:
    """Return the body, or else pass it on line by line."""
    unread = bytearray()
    async with aclosing(cast("AsyncGenerator[bytes]", response.aiter_bytes())) as chunks:
        async for chunk in chunks:
            unread += chunk
            if len(unread) > _MAX_ANSWER_BYTES:
                raise httpx.DecodingError("the answer is too long")
            if on_message is not None and b"\n" in chunk:
                *lines, unread = unread.split(b"\n")
                for line in lines:
                    if line.startswith(b"data:"):
                        await on_message(json.loads(line[5:].decode(errors="replace")))
    return bytes(unread)


def _cause_of(error: Exception) -> str:
    if isinstance(error, httpx.TimeoutException):
        return "it did not answer in time"
    return str(error).rstrip(".") or "it was closed"
