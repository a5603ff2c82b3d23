"""Turn errors into an HTTP status and a JSON body, and limit the size of requests."""

import json
import re
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import anyio
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect
from starlette.types import Message

from rr_async import errors
from rr_async.service.journal.files import JournalError
from rr_async.service.web.models import Problem

# The largest tag has 2048 bytes, which is 6 KiB of hex with spaces.
MAX_BODY_BYTES = 16 * 1024
BODY_TIMEOUT = 10.0

# The first matching row is used.
_STATUSES: tuple[tuple[type[errors.RRError], int, str], ...] = (
    # No 5xx, because proxies and HTTP clients repeat those by themselves.
    (errors.OutcomeUnknownError, 424, "outcome_unknown"),
    (errors.IncompleteWriteError, 409, "incomplete_write"),
    (errors.NoTagError, 404, "no_tag"),
    (errors.LockedError, 409, "locked"),
    (errors.FieldOffError, 409, "field_off"),
    (errors.NoContentError, 409, "no_content"),
    (errors.BadContentError, 409, "bad_content"),
    (errors.StatusError, 409, "refused"),
    (errors.UnsupportedError, 422, "unsupported"),
    (errors.UnknownGeometryError, 422, "unknown_geometry"),
    (errors.LinkError, 503, "link_down"),
    (errors.BusOverloadedError, 503, "overloaded"),
    (JournalError, 503, "journal_failed"),
    (errors.ReaderTimeoutError, 504, "reader_timeout"),
    (errors.RRError, 502, "failed"),
)

_DESCRIPTIONS = {
    401: "The token is missing or wrong.",
    403: "With no token set, the request came from another site or under another host name.",
    404: "There is no such reader, tag or event, or the tag did not answer.",
    408: "The body did not arrive in time.",
    409: "The reader or the tag refused, the tag cannot hold this, or a write stopped part-way.",
    413: "The body is too large.",
    415: "The body is not sent as application/json.",
    422: "The request is wrong, or this model cannot do it. Nothing was changed.",
    424: "The command was sent, and whether it took effect is unknown. Check before repeating it.",
    502: "Something else failed on the line.",
    503: "The port is down, the answer is not known yet, or the gateway is at a limit.",
    504: "The reader does not answer.",
}


def openapi_errors(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem, "description": _DESCRIPTIONS[status]} for status in statuses}


READ_FAILURES = openapi_errors(404, 409, 422, 502, 503, 504)
ACTION_FAILURES = READ_FAILURES | openapi_errors(408, 413, 415, 424)


def error_response(
    status: int, error: str, reason: str, headers: Mapping[str, str] | None = None, **more: int
) -> Response:
    return JSONResponse({"error": error, "reason": reason, **more}, status, headers)


class RefusalError(Exception):
    def __init__(
        self, status: int, error: str, reason: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(reason)
        self.response = error_response(status, error, reason, headers)


@contextmanager
def refusing_bad_arguments(status: int = 422, name: str = "invalid_request") -> Iterator[None]:
    """Turn `ValueError` into a refusal. Use it only around our calls, never the app's own code."""
    try:
        yield
    except ValueError as error:
        raise RefusalError(status, name, _with_json_option_names(error)) from None


def _with_json_option_names(error: Exception) -> str:
    return re.sub(r"\b(allow_special|overwrite)=True", r'"\1": true', str(error))


class ErrorHandlingRoute(APIRoute):
    """A router has neither middleware nor exception handlers, so each route does their work."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_with_errors(request: Request) -> Response:
            try:
                if request.method not in ("GET", "HEAD"):
                    request = await _with_bounded_body(request)
                return await handle(request)
            except RefusalError as refusal:
                return refusal.response
            except RequestValidationError as error:
                return error_response(422, "invalid_request", _describe(error))
            except errors.RRError as error:
                return _from_error(error)

        return handle_with_errors


def _from_error(error: errors.RRError) -> Response:
    status, name = next(row[1:] for row in _STATUSES if isinstance(error, row[0]))
    if isinstance(error, errors.IncompleteWriteError):
        return error_response(status, name, _with_json_option_names(error), written=error.written)
    return error_response(status, name, _with_json_option_names(error))


def _describe(error: RequestValidationError) -> str:
    # The input is left out: under the app's own dependencies, it may be a credential.
    messages = (
        f"{'.'.join(map(str, detail['loc']))}: {detail['msg']}" for detail in error.errors()
    )
    return "; ".join(messages)[:1000]


async def _with_bounded_body(request: Request) -> Request:
    # Another site's page can send a form with the user's cookies, but not with this type.
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind != "application/json":
        raise RefusalError(415, "not_json", "send JSON, with Content-Type: application/json")
    unread: list[Message] = [{"type": "http.request", "body": await _read_body(request)}]

    async def receive() -> Message:
        return unread.pop() if unread else await request.receive()

    return Request(request.scope, receive)


async def _read_body(request: Request) -> bytes:
    # The connection stays open, as closing it on unread bytes would destroy the answer too.
    too_large = RefusalError(413, "too_large", f"a body may have {MAX_BODY_BYTES} bytes")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = bytearray()
    try:
        with anyio.fail_after(BODY_TIMEOUT):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        reason = f"the whole body must arrive within {BODY_TIMEOUT:g} s"
        raise RefusalError(408, "too_slow", reason, {"Connection": "close"}) from None
    # FastAPI answers some of these in a shape of its own.
    try:
        json.loads(body.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        reason = f"the body is not JSON in UTF-8: {error}"
        raise RefusalError(422, "invalid_request", reason) from None
    return bytes(body)
