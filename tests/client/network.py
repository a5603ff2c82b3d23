"""Streaming HTTP between a client and an ASGI app without sockets, so that time can be virtual."""

import asyncio
from contextvars import Context

import httpx


class Network:
    """If it `is_down`, it refuses connections. If it `is_silent`, those in use die unnoticed."""

    def __init__(self, app):
        self.app = app
        self.is_down = self.is_silent = False
        self.exchanges = set()
        self.requests = []
        # The status with which a proxy turns a request down, if it does.
        self.refusal = lambda request: None

    def transport(self, ssl_context=None):
        return _Transport(self)

    def cut(self):
        """Break every connection, in a way that both ends notice."""
        for exchange in list(self.exchanges):
            exchange.hang_up()

    async def aclose(self):
        self.is_silent = False
        self.cut()
        await asyncio.gather(*(exchange.task for exchange in self.exchanges))


class _Transport(httpx.AsyncBaseTransport):
    def __init__(self, network):
        self.network = network

    async def handle_async_request(self, request):
        if self.network.is_down:
            await asyncio.sleep(0)
            raise httpx.ConnectError("Connection refused")
        if status := self.network.refusal(request):
            return httpx.Response(status)
        self.network.requests.append(request)
        exchange = _Exchange(self, request)
        try:
            if trace := request.extensions.get("trace"):
                await trace("http11.send_request_body.complete", {})
            start = await exchange.next_message()
        except BaseException:
            await exchange.aclose()
            raise
        return httpx.Response(start["status"], headers=start["headers"], stream=exchange)

    async def aclose(self):
        for exchange in list(self.network.exchanges):
            if exchange.transport is self:
                await exchange.aclose()


class _Exchange(httpx.AsyncByteStream):
    def __init__(self, transport, request):
        self.transport, self.network = transport, transport.network
        self.to_app, self.to_client = asyncio.Queue(), asyncio.Queue()
        self.timeout = request.extensions["timeout"]["read"]
        self.is_dead = self.network.is_silent
        if self.is_dead:
            return
        self.to_app.put_nowait({"type": "http.request", "body": request.content})
        scope = {
            "type": "http",
            "method": request.method,
            "path": request.url.path,
            "query_string": request.url.query,
            "headers": [(name.lower(), value) for name, value in request.headers.raw],
        }
        running = self.network.app(scope, self.to_app.get, self.send)
        self.task = asyncio.create_task(running, context=Context())
        self.network.exchanges.add(self)
        self.task.add_done_callback(lambda _: self.network.exchanges.discard(self))

    async def send(self, message):
        self.is_dead |= self.network.is_silent
        if not self.is_dead:
            self.to_client.put_nowait(message)

    def hang_up(self):
        self.to_client.put_nowait(None)
        if not self.network.is_silent:
            self.to_app.put_nowait({"type": "http.disconnect"})

    async def next_message(self):
        try:
            async with asyncio.timeout(self.timeout):
                message = await self.to_client.get()
        except TimeoutError:
            raise httpx.ReadTimeout("") from None
        if message is None:
            raise httpx.ReadError("Connection reset by peer")
        return message

    async def __aiter__(self):
        while True:
            message = await self.next_message()
            yield message.get("body", b"")
            if not message.get("more_body"):
                return

    async def aclose(self):
        self.hang_up()
