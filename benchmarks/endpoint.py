"""A webhook's endpoint on loopback, which verifies each request with `standardwebhooks`."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from standardwebhooks import Webhook, WebhookVerificationError

from rr_async.service.events.records import Record

SECRET = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="


class Endpoint:
    """Set `answer` to misbehave. An event counts as received only if its status is 2xx."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.url = f"http://127.0.0.1:{port}/hook"
        self.answer: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]] | None = None
        self.requests: list[web.BaseRequest] = []
        self.received: list[Record] = []
        self.forged = 0
        self._verifier = Webhook(SECRET)

    @property
    def events(self) -> list[Record]:
        """Without the repeats that delivery at least once allows."""
        return list({event["id"]: event for event in self.received}.values())

    @asynccontextmanager
    async def listening(self, tls: ssl.SSLContext | None = None) -> AsyncIterator[None]:
        server = web.Server(self._handle, access_log=None, handler_cancellation=True)
        runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", self.port, ssl_context=tls).start()
            yield
        finally:
            await runner.cleanup()
            await asyncio.sleep(0)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        body = await request.read()
        self.requests.append(request)
        try:
            event = self._verifier.verify(body, dict(request.headers))
        except WebhookVerificationError:
            event = None
        if event is None or event["id"] != request.headers["webhook-id"]:
            self.forged += 1
            return web.Response(status=401)
        response = web.Response(status=204) if self.answer is None else await self.answer(request)
        if 200 <= response.status < 300:
            self.received.append(event)
        return response
