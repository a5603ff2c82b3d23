"""The whole app of `rr-async serve`: the API, the page, health and metrics."""

from collections.abc import Awaitable, Callable
from importlib import metadata, resources
from typing import Literal

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from rr_async.service.gateway import Gateway
from rr_async.service.web.guard import Guard, Token
from rr_async.service.web.metrics import GatewayCollector
from rr_async.service.web.problems import ExplainingRoute, problem
from rr_async.service.web.routes import running_feed

_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/link.js": ("link.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Health(BaseModel):
    status: Literal["ok", "degraded"]


def make_app(gateway: Gateway, token: Token | None, own_name: str = "localhost") -> FastAPI:
    """Make the app for a gateway that the caller runs. This reads the page's files."""
    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(
        title="rr-async gateway",
        version=metadata.version("rr-async"),
        docs_url=None,
        redoc_url=None,
    )
    app.add_middleware(Guard, token=token, public={*_PAGE_FILES, "/healthz"}, own_name=own_name)
    app.add_exception_handler(HTTPException, _explain_routing)
    # The guard does the checking. This only tells the OpenAPI document.
    security = [] if token is None else [Depends(HTTPBearer(auto_error=False))]
    app.include_router(gateway.router(), prefix="/api", dependencies=security)
    router, state = APIRouter(route_class=ExplainingRoute), gateway._state

    # Uptime monitors ask with HEAD.
    @router.head("/healthz", include_in_schema=False)
    @router.get("/healthz")
    async def health() -> Health:
        """`degraded` while a reader or the broker is away, which no restart would mend."""
        mqtt, readers = state.publisher, running_feed(state).readers
        is_whole = all(readers[name].online for name in gateway.site.readers)
        return Health(status="ok" if is_whole and (mqtt is None or mqtt.connected) else "degraded")

    @router.get("/metrics", response_class=Response, dependencies=security)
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
    return problem(error.status_code, name, reason, error.headers)
