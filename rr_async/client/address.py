"""Check a gateway's URL and the headers for it. No message quotes what may be a secret."""

import re
from collections.abc import Mapping

import httpx

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def checked_url(url: str) -> str:
    if not isinstance(url, str):
        raise TypeError(f"url must be text, not {type(url).__name__}")
    wrong = ValueError("a gateway's URL looks like http://127.0.0.1:8000 or https://host/prefix")
    try:
        parts = httpx.URL(url.strip())
    except (httpx.InvalidURL, UnicodeError):
        raise wrong from None
    if parts.scheme not in ("http", "https") or not parts.host:
        raise wrong
    if not 0 <= (parts.port or 0) <= 65535:
        raise wrong
    if parts.userinfo or parts.query or parts.fragment:
        raise ValueError(
            "a gateway's URL has no user, password, ? or #, as errors show it: "
            "give credentials as the token or as headers"
        )
    return str(parts).rstrip("/?#")


def api_urls(url: str) -> list[str]:
    """Return where the routes may be: `serve` has them under /api, and an app under any prefix."""
    return [url, f"{url}/api"] if httpx.URL(url).path.strip("/") else [f"{url}/api", url]


def checked_headers(token: str | None, headers: Mapping[str, str] | None) -> dict[str, str]:
    if not (token is None or isinstance(token, str)):
        raise TypeError(f"token must be text, not {type(token).__name__}")
    checked = {}
    for name, value in dict(headers or {}).items():
        if not (isinstance(name, str) and isinstance(value, str)):
            raise TypeError("the names and values of headers must be text")
        if not _HEADER_NAME.fullmatch(name):
            raise ValueError("a header's name has a character that HTTP does not allow")
        checked[name.lower()] = _checked_value(f"the header {name}", value)
    if token is not None:
        if "authorization" in checked:
            raise ValueError("token and an Authorization header are both given: keep one")
        checked["authorization"] = f"Bearer {_checked_value('the token', token)}"
    return checked


def _checked_value(what: str, value: str) -> str:
    value = value.strip()
    if not (value and value.isascii() and value.isprintable()):
        raise ValueError(f"{what} must be printable ASCII, and not empty")
    return value
