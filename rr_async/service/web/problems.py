"""Turn errors into an HTTP status and a JSON body, and limit the size of requests."""

from collections.abc import Callable, Coroutine, Mapping
from typing import Any

import anyio
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect
from starlette.types import Message

from rr_async.errors import RRError
from rr_async.service.operations.bodies import MAX_BODY_BYTES
from rr_async.service.operations.failures import (
    RequestError,
    from_library_error,
    from_validation,
    parse_json,
)
from rr_async.service.web.models import Problem

BODY_TIMEOUT = 10.0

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
    status: int, error: str, reason: str, headers: Mapping[str, str] | None = None
) -> Response:
    return _response_for(RequestError(status, error, reason, headers))


def _response_for(failure: RequestError) -> Response:
    return JSONResponse(failure.body, failure.status, failure.headers)


class ErrorHandlingRoute(APIRoute):
    """A router has neither middleware nor exception handlers, so each route does their work."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_with_errors(request: Request) -> Response:
            try:
                if request.method not in ("GET", "HEAD"):
                    request = await _with_bounded_body(request)
                return await handle(request)
            except RequestError as failure:
                return _response_for(failure)
            except RequestValidationError as error:
                return _response_for(from_validation(error.errors()))
            except RRError as error:
                return _response_for(from_library_error(error))

        return handle_with_errors


async def _with_bounded_body(request: Request) -> Request:
    # Another site's page can send a form with the user's cookies, but not with this type.
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind != "application/json":
        raise RequestError(415, "not_json", "send JSON, with Content-Type: application/json")
    unread: list[Message] = [{"type": "http.request", "body": await _read_body(request)}]

    async def receive() -> Message:
        return unread.pop() if unread else await request.receive()

    return Request(request.scope, receive)


async def _read_body(request: Request) -> bytes:
    # The connection stays open, as closing it on unread bytes would destroy the answer too.
    too_large = RequestError(413, "too_large", f"a body may have {MAX_BODY_BYTES} bytes")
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
        raise RequestError(408, "too_slow", reason, {"Connection": "close"}) from None
    # FastAPI answers some of these in a shape of its own.
    parse_json(bytes(body))
    return bytes(body)
