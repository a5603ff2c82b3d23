"""The feed as server-sent events."""

from collections.abc import AsyncIterator

from sse_starlette import EventSourceResponse
from starlette.types import Receive, Scope, Send

from rr_async.service.feed.feed import Feed
from rr_async.service.feed.subscription import FeedSubscription
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.problems import error_response

KEEP_ALIVE_SECONDS = 10
# Events that wait go out in one write, so that a client that is behind costs less, not more.
_EVENTS_PER_WRITE = 64


class EventStream(EventSourceResponse):
    """Subscribes only while it is being sent, so that no failure can leak a subscription."""

    def __init__(self, gateway: GatewayContext, feed: Feed, last_id: str | None) -> None:
        super().__init__(self._chunks(), ping=KEEP_ALIVE_SECONDS, sep="\n")
        self._gateway = gateway
        self._feed = feed
        self._last_id = last_id
        self._events: FeedSubscription

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        gateway = self._gateway
        if len(gateway.streams) >= gateway.max_subscribers:
            reason = f"the limit of {gateway.max_subscribers} event streams is reached"
            refusal = error_response(503, "too_many_subscribers", reason, {"Retry-After": "5"})
            await refusal(scope, receive, send)
            return
        self._events = self._feed.subscribe(gateway.history, self._last_id)
        gateway.streams.add(self._events)
        try:
            await super().__call__(scope, receive, send)
        finally:
            gateway.streams.discard(self._events)
            self._events.close()

    async def _chunks(self) -> AsyncIterator[bytes]:
        # Also shows at once that the stream is open, where a proxy waits for the first byte.
        yield b": connected\n\n"
        while batch := await self._events.take(_EVENTS_PER_WRITE):
            # No `event:` line, so that a browser's `onmessage` gets them all.
            events = (f"id: {each.record['id']}\ndata: {each.text}\n\n" for each in batch)
            yield "".join(events).encode()
