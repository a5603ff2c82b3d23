"""POST each event to a URL, signed as Standard Webhooks says. This needs the extra `webhooks`."""

import base64
import hmac
import logging
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from math import inf
from typing import Any, Self

import anyio
import anyio.to_thread
import httpx

from rr_async.service.config.site_file import site_error
from rr_async.service.config.webhook import WebhookEntry, signing_key
from rr_async.service.feed.subscription import EncodedEvent
from rr_async.service.outlets.cursors import destination_key
from rr_async.service.outlets.delivery import DeliveryError, Destination
from rr_async.service.outlets.settings import secret_from_environment, tls_context

# Seconds for a whole request, from connecting to the end of the answer.
_TIMEOUT = 15.0
# An endpoint that takes longer than this cannot keep up with a site, and counts as not working.
_SLOW_SECONDS = 5.0
# An answer's body is read only so that the connection can be used again.
_MAX_BODY_BYTES = 64 * 1024

# httpcore's debug log quotes answers, and those may quote the request, as a redirect does.
_is_delivering = ContextVar("is_delivering", default=False)
logging.getLogger("httpcore.http11").addFilter(lambda _: not _is_delivering.get())


def signature(key: bytes, event_id: str, timestamp: str, body: bytes) -> str:
    digest = hmac.digest(key, f"{event_id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


class Webhook(Destination):
    kind = "webhook"
    logger = logging.getLogger("rr_async.webhook")
    retry_delays = (0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0)
    buffer_size = 10_000

    @classmethod
    async def create(cls, number: int, entry: WebhookEntry) -> Self:
        # httpx would load certificates on the event loop, even for a URL without TLS.
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if entry.uses_tls:
            tls = await anyio.to_thread.run_sync(tls_context, f"webhook #{number}", entry.ca_file)
        return cls(number, entry, tls)

    def __init__(self, number: int, entry: WebhookEntry, tls: ssl.SSLContext) -> None:
        place = f"webhook #{number}"
        self.label = f"{place} ({entry.origin})"
        self.key = destination_key(entry.url)
        try:
            self._url = httpx.URL(entry.url)
        except (httpx.InvalidURL, ValueError):
            raise site_error(place, "the url is not valid", "Check its host name.") from None
        self._signing_key = _load_key(entry, place)
        self._types = entry.types
        self._headers = httpx.Headers({"user-agent": "rr-async"})
        self._headers.update(entry.headers)
        self._tls = tls
        self._transport: httpx.AsyncHTTPTransport | None = None
        self._socket: Any = None
        self._sent_at = inf
        self._last_reply_was_fast = True

    @property
    def is_working(self) -> bool:
        return self._last_reply_was_fast and anyio.current_time() - self._sent_at < _SLOW_SECONDS

    @asynccontextmanager
    async def session(self) -> AsyncIterator[None]:
        # Not a client, which would log each URL, keep cookies and use the environment's proxies.
        self._transport = transport = httpx.AsyncHTTPTransport(verify=self._tls)
        # Only the outlet's own task sees this.
        _is_delivering.set(True)
        try:
            yield
        finally:
            with anyio.CancelScope(shield=True):
                await transport.aclose()
                if self._socket is not None:
                    await self._socket.aclose()

    async def _trace(self, step: str, info: dict[str, Any]) -> None:
        """httpcore leaves its socket open if a TLS handshake is cancelled, so keep hold of it."""
        if step == "connection.connect_tcp.complete":
            self._socket = info["return_value"]

    async def send(self, events: Sequence[EncodedEvent]) -> int:
        if not self._is_wanted(events[0]):
            return next((n for n, each in enumerate(events) if self._is_wanted(each)), len(events))
        self._sent_at, succeeded = anyio.current_time(), False
        try:
            _check_status(await self._post(events[0]), max_pause=self.retry_delays[-1])
            succeeded = True
        finally:
            seconds, self._sent_at = anyio.current_time() - self._sent_at, inf
            if succeeded and self._last_reply_was_fast and seconds >= _SLOW_SECONDS:
                self.logger.warning("%s took %.0f s to answer", self.label, seconds)
            self._last_reply_was_fast = succeeded and seconds < _SLOW_SECONDS
        return 1

    def _is_wanted(self, event: EncodedEvent) -> bool:
        return self._types is None or event.record["type"] in (*self._types, "events_lost")

    async def _post(self, event: EncodedEvent) -> httpx.Response:
        assert self._transport is not None
        event_id, timestamp, body = event.record["id"], str(int(time.time())), event.text.encode()
        request = httpx.Request("POST", self._url, headers=self._headers, content=body)
        request.extensions["trace"] = self._trace
        request.headers.update(
            {
                "content-type": "application/json",
                "webhook-id": event_id,
                "webhook-timestamp": timestamp,
                "webhook-signature": signature(self._signing_key, event_id, timestamp, body),
            }
        )
        response = None
        try:
            with anyio.move_on_after(_TIMEOUT):
                response = await self._transport.handle_async_request(request)
                await _discard_body(response)
        except (httpx.ConnectError, ssl.SSLError) as error:
            raise DeliveryError(f"no connection ({error})") from None
        except httpx.HTTPError as error:
            # Its message may quote the answer, and that may quote the request.
            raise DeliveryError(f"no valid answer came ({type(error).__name__})") from None
        finally:
            if response is not None:
                with anyio.CancelScope(shield=True):
                    await response.aclose()
        if response is None:
            raise DeliveryError(f"no answer came within {_TIMEOUT:g} s")
        return response


def _load_key(entry: WebhookEntry, place: str) -> bytes:
    place = f"{place}, secret_env"
    secret = entry.secret or secret_from_environment(
        entry.secret_env or "", place, "the endpoint's secret"
    )
    try:
        return signing_key(secret)
    except ValueError as error:
        raise site_error(place, str(error)) from None


async def _discard_body(response: httpx.Response) -> None:
    """The status has decided the outcome, so a failure here changes nothing."""
    assert isinstance(response.stream, httpx.AsyncByteStream)
    size = 0
    with suppress(httpx.HTTPError, ssl.SSLError):
        async with aclosing(aiter(response.stream)) as chunks:  # type: ignore[type-var]
            async for chunk in chunks:
                if (size := size + len(chunk)) > _MAX_BODY_BYTES:
                    break


def _check_status(response: httpx.Response, max_pause: float) -> None:
    status = response.status_code
    if status == 410:
        raise DeliveryError("it answers 410 Gone, so nothing is sent until a restart", inf)
    if not response.is_success:
        hint = ", and no redirect is followed" if response.is_redirect else ""
        pause = _seconds_of(response.headers.get("retry-after", ""))
        raise DeliveryError(f"it answers {status}{hint}", min(pause, max_pause))


def _seconds_of(retry_after: str) -> float:
    """The header has a number of seconds, or a date."""
    with suppress(ValueError, OverflowError):
        if retry_after.isdecimal():
            return float(retry_after)
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0
