"""The whole app of `rr-async serve`: the API, the page, health and metrics."""

from collections.abc import Awaitable, Callable, Sequence
from importlib import metadata, resources
from typing import Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Match

from rr_async.service.gateway import Gateway
from rr_async.service.web.guard import Guard, Token
from rr_async.service.web.lookup import running_feed
from rr_async.service.web.metrics import GatewayCollector
from rr_async.service.web.problems import ExplainingRoute, documented, problem

_METHODS = ("GET", "HEAD", "POST", "PUT")
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/link.js": ("link.js", "text/javascript"),
    "/site.js": ("site.js", "text/javascript"),
    "/parts.js": ("parts.js", "text/javascript"),
    "/details.js": ("details.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_TEXT: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {}}}}


class Health(BaseModel):
    status: Literal["ok", "degraded"]


def make_app(
    gateway: Gateway, token: Token | None, own_name: str = "localhost", origins: Sequence[str] = ()
) -> FastAPI:
    """Make the app for a gateway that the caller runs. This reads the page's files."""
    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(
        title="rr-async gateway",
        version=metadata.version("rr-async"),
        docs_url=None,
        redoc_url=None,
    )
    public = {*_PAGE_FILES, "/healthz"}
    app.add_middleware(Guard, token=token, public=public, own_name=own_name, origins=origins)
    if origins:
        # Outside the guard: a preflight carries no token, and a page must be able to read a 401.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=_METHODS,
            allow_headers=["Authorization", "Cache-Control", "Last-Event-ID"],
            expose_headers=["Retry-After"],
        )
    app.add_exception_handler(HTTPException, _explain_routing)
    # The guard does the checking. This only tells the OpenAPI document.
    security = [] if token is None else [Depends(HTTPBearer(auto_error=False))]
    refusals = documented(403 if token is None else 401)
    app.include_router(gateway.router(), prefix="/api", dependencies=security, responses=refusals)
    router, state = APIRouter(route_class=ExplainingRoute), gateway._state

    # Uptime monitors ask with HEAD.
    @router.head("/healthz", include_in_schema=False)
    @router.get("/healthz")
    async def health() -> Health:
        """`degraded` while a reader, the broker or the journal fails, which no restart mends."""
        feed = running_feed(state)
        is_whole = (
            all(feed.readers[name].online for name in state.site.readers)
            and (state.publisher is None or state.publisher.connected)
            and (feed.journal is None or feed.journal.problem is None)
        )
        return Health(status="ok" if is_whole else "degraded")

    @router.get(
        "/metrics", response_class=Response, dependencies=security, responses=refusals | _TEXT
    )
    async def metrics() -> Response:
        """Counters and gauges in Prometheus's text format."""
        registry = CollectorRegistry()
        registry.register(GatewayCollector(state, running_feed(state)))
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    for path, (name, kind) in _PAGE_FILES.items():
        page_file = _serving(name, kind)
        router.add_api_route(path, page_file, methods=["GET", "HEAD"], include_in_schema=False)
    app.include_router(router)
    return app


def _serving(name: str, kind: str) -> Callable[[], Awaitable[Response]]:
    content = (resources.files("rr_async.service.web") / "page" / name).read_bytes()

    async def page_file() -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=kind)

    return page_file


async def _explain_routing(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    name = {404: "not_found", 405: "wrong_method"}.get(error.status_code, "invalid_request")
    reason = f"{error.detail}. /openapi.json lists the routes."
    if error.status_code != 405:
        return problem(error.status_code, name, reason, error.headers)
    # Starlette names only the methods of the first route that has this path.
    allowed = (
        method
        for method in _METHODS
        for route in request.app.routes
        if route.matches({**request.scope, "method": method})[0] is Match.FULL
    )
    return problem(405, name, reason, {"Allow": ", ".join(dict.fromkeys(allowed))})
