"""Find what a request asks about, or refuse it."""

from collections.abc import Iterator, Sequence
from typing import Any

import anyio
from fastapi import Request
from fastapi.security.api_key import APIKeyQuery

from rr_async.service.feed.feed import Feed
from rr_async.service.feed.startup_warning import explain_missing_look
from rr_async.service.operations.failures import RequestError
from rr_async.service.operations.operation import Context
from rr_async.service.web.context import GatewayContext

FIRST_LOOK_SECONDS = 2.0


def running_feed(gateway: GatewayContext) -> Feed:
    if gateway.feed is None:
        reason = "the gateway is not running: the app must enter gateway.lifespan"
        raise RequestError(503, "not_running", reason)
    return gateway.feed


def operation_context(gateway: GatewayContext) -> Context:
    return Context(gateway.site, running_feed(gateway))


async def feed_after_first_look(gateway: GatewayContext, names: Sequence[str]) -> Feed:
    """Return the feed once one of these readers has completed a look, or refuse with 503.

    Before that, "no tags" would be a guess.
    """
    feed = running_feed(gateway)
    with anyio.move_on_after(FIRST_LOOK_SECONDS):
        await feed.wait_for_look(names)
        return feed
    cause = explain_missing_look(gateway.site, names)
    reason = f"no reader asked about has been looked at yet. {cause}"
    raise RequestError(503, "not_looked_yet", reason, {"Retry-After": "2"})


async def refuse_unknown_parameters(request: Request) -> None:
    """A FastAPI dependency. A misspelt or repeated filter would change the answer silently."""
    # Newer FastAPI keeps what `include_router` added apart from the route itself.
    route = request.scope.get("fastapi", {}).get("effective_route_context", request.scope["route"])
    known = list(dict.fromkeys(_query_names(route.dependant)))
    for name in request.query_params:
        if name not in known:
            reason = (
                f"unknown parameter {name[:40]!r}: this route takes {', '.join(known) or 'none'}"
            )
            raise RequestError(422, "invalid_request", reason)
        if len(request.query_params.getlist(name)) > 1:
            raise RequestError(422, "invalid_request", f"{name} is given more than once")


def _query_names(dependant: Any) -> Iterator[str]:
    """An app that embeds the routes may take parameters of its own, such as a key."""
    yield from (parameter.alias for parameter in dependant.query_params)
    if isinstance(dependant.call, APIKeyQuery):
        yield dependant.call.model.name
    for inner in dependant.dependencies:
        yield from _query_names(inner)
