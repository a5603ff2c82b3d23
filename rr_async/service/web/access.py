"""Access control: a client needs the token. If none is set, only local programs are served."""

import hashlib
import hmac
import ipaddress
import re
from collections.abc import Container
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from rr_async.service.web.problems import error_response

_DEFAULT_PORTS = {"http": 80, "https": 443}


class Token:
    """Keeps only a digest, so that no repr or traceback can reveal the token."""

    def __init__(self, text: str) -> None:
        self._digest = hashlib.sha256(text.encode()).digest()

    def matches(self, text: str) -> bool:
        # Digests are of one length, so that not even the token's length shows in the timing.
        return hmac.compare_digest(self._digest, hashlib.sha256(text.encode()).digest())


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False


def origin_of(url: str) -> str:
    """Return a URL as browsers write it in `Origin`, since the two are compared as text."""
    example = "give a scheme, a host and maybe a port, such as https://app.example.com"
    try:
        parts = urlsplit(url.strip())
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        raise ValueError(f"this is not a valid origin: {example}") from None
    if "*" in url:
        raise ValueError(f"a relay may open a door, so there are no wildcards: {example}")
    if not (parts.scheme and re.fullmatch(r"[\w.:-]+", host)) or "@" in parts.netloc:
        raise ValueError(f"this is not a valid origin: {example}")
    origin = f"{parts.scheme}://[{host}]" if ":" in host else f"{parts.scheme}://{host}"
    if port not in (None, _DEFAULT_PORTS.get(parts.scheme)):
        origin += f":{port}"
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"only a whole site can be allowed, and no path: use {origin}")
    return origin


class AccessControl:
    """ASGI middleware. Every path needs the token, except the `public` ones, which hold no data."""

    def __init__(
        self,
        app: ASGIApp,
        *,
        token: Token | None,
        public: Container[str],
        own_host: str,
        origins: Container[str],
    ) -> None:
        self._app = app
        self._token = token
        self._public = public
        self._origins = origins
        self._own_hosts = {"localhost", own_host.lower()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["type"] == "lifespan" else self._refusal(scope)
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        headers, is_public = Headers(scope=scope), scope["path"] in self._public
        if self._token is not None:
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            if is_public or (scheme.lower() == "bearer" and self._token.matches(offered.strip())):
                return None
            reason = "send the gateway's token in the header Authorization: Bearer TOKEN"
            return error_response(401, "unauthorized", reason, {"WWW-Authenticate": "Bearer"})

        # Any web page can make its visitor's browser call loopback: directly, or under a name of
        # its own that resolves to loopback.
        host = headers.get("host", "").lower()
        if not self._is_own_host(host):
            reason = "with no RR_ASYNC_TOKEN set, the Host must be localhost or a loopback address"
            return error_response(403, "foreign_host", reason)
        if headers.get("origin") in self._origins:
            return None
        is_foreign = headers.get("origin", f"http://{host}").lower() != f"http://{host}"
        # An image or a link sends no Origin.
        is_embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if is_foreign or (is_embedded and not is_public):
            reason = "a page of another site may use this gateway only with --allow-origin"
            return error_response(403, "foreign_origin", reason)
        return None

    def _is_own_host(self, host: str) -> bool:
        try:
            parts = urlsplit(f"//{host}")
        except ValueError:
            return False
        name = parts.hostname or ""
        is_plain = parts.netloc == host and "@" not in host
        return is_plain and (name in self._own_hosts or is_loopback(name))
