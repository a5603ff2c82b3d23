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

from rr_async.service.feed.reader_status import status_of
from rr_async.service.web.access import AccessControl, Token
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import running_feed
from rr_async.service.web.metrics import GatewayCollector
from rr_async.service.web.problems import ErrorHandlingRoute, error_response, openapi_errors
from rr_async.service.web.routes import make_router

_METHODS = ("GET", "HEAD", "POST", "PUT")
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/connection.js": ("connection.js", "text/javascript"),
    "/site.js": ("site.js", "text/javascript"),
    "/widgets.js": ("widgets.js", "text/javascript"),
    "/details.js": ("details.js", "text/javascript"),
    "/export.js": ("export.js", "text/javascript"),
    "/labels.js": ("labels.js", "text/javascript"),
    "/zones.js": ("zones.js", "text/javascript"),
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
    gateway: GatewayContext,
    token: Token | None,
    own_host: str = "localhost",
    origins: Sequence[str] = (),
) -> FastAPI:
    """Create the app for a gateway that the caller runs. This reads the page's files."""
    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(
        title="rr-async gateway",
        version=metadata.version("rr-async"),
        docs_url=None,
        redoc_url=None,
    )
    public = {*_PAGE_FILES, "/healthz"}
    app.add_middleware(
        AccessControl, token=token, public=public, own_host=own_host, origins=origins
    )
    if origins:
        # Added last to run first: a preflight has no token, and a page must be able to read a 401.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=_METHODS,
            allow_headers=["Authorization", "Cache-Control", "Last-Event-ID"],
            expose_headers=["Retry-After"],
        )
    app.add_exception_handler(HTTPException, _routing_error_response)
    # `AccessControl` checks the token. This only declares it in the OpenAPI document.
    security = [] if token is None else [Depends(HTTPBearer(auto_error=False))]
    auth_errors = openapi_errors(403 if token is None else 401)
    app.include_router(
        make_router(gateway), prefix="/api", dependencies=security, responses=auth_errors
    )
    router = APIRouter(route_class=ErrorHandlingRoute)

    # Uptime monitors ask with HEAD.
    @router.head("/healthz", include_in_schema=False)
    @router.get("/healthz")
    async def health() -> Health:
        """`degraded` while a reader, the broker, a webhook or the journal fails."""
        feed = running_feed(gateway)
        is_healthy = (
            all(status_of(gateway.site, name).online for name in gateway.site.readers)
            and all(outlet.destination.is_working for outlet in gateway.outlets)
            and (feed.journal is None or feed.journal.problem is None)
        )
        return Health(status="ok" if is_healthy else "degraded")

    @router.get(
        "/metrics", response_class=Response, dependencies=security, responses=auth_errors | _TEXT
    )
    async def metrics() -> Response:
        """Counters and gauges in Prometheus's text format."""
        registry = CollectorRegistry()
        registry.register(GatewayCollector(gateway, running_feed(gateway)))
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    for path, (name, kind) in _PAGE_FILES.items():
        page_file = _static_file_handler(name, kind)
        router.add_api_route(path, page_file, methods=["GET", "HEAD"], include_in_schema=False)
    app.include_router(router)
    return app


def _static_file_handler(name: str, kind: str) -> Callable[[], Awaitable[Response]]:
    content = (resources.files("rr_async.service.web") / "page" / name).read_bytes()

    async def page_file() -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=kind)

    return page_file


async def _routing_error_response(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    name = {404: "not_found", 405: "wrong_method"}.get(error.status_code, "invalid_request")
    reason = f"{error.detail}. /openapi.json lists the routes."
    if error.status_code != 405:
        return error_response(error.status_code, name, reason, error.headers)
    # Starlette names only the methods of the first route that has this path.
    allowed = (
        method
        for method in _METHODS
        for route in request.app.routes
        if route.matches({**request.scope, "method": method})[0] is Match.FULL
    )
    return error_response(405, name, reason, {"Allow": ", ".join(dict.fromkeys(allowed))})
