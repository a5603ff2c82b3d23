"""The keys of `[[webhook]]`. No error quotes a value, as nearly any of them may be a secret."""

import base64
import binascii
import re
from typing import Any
from urllib.parse import urlsplit

from attrs import Attribute, field, frozen
from attrs.validators import optional

from rr_async.service.event_types import ALL_TYPES

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_HEADER_VALUE = re.compile(r"([!-~]([ -~]*[!-~])?)?")
_OUR_HEADERS = (
    "content-length",
    "content-type",
    "transfer-encoding",
    "webhook-id",
    "webhook-signature",
    "webhook-timestamp",
)


def signing_key(secret: str) -> bytes:
    """Return the key in a secret. Receivers' libraries take it without its prefix too."""
    try:
        key = base64.b64decode(secret.strip().removeprefix("whsec_").rstrip("=") + "==")
    except (binascii.Error, ValueError):
        key = b""
    if not (24 <= len(key) <= 64 and re.fullmatch(r"(whsec_)?[A-Za-z0-9+/]+=*", secret.strip())):
        raise ValueError(
            "the secret must be whsec_ and the base64 of 24 to 64 random bytes, "
            "such as `openssl rand -base64 32` prints"
        )
    return key


def _check_url(_: object, attribute: "Attribute[Any]", url: str) -> None:
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not (is_valid and url.isprintable() and " " not in url):
        raise ValueError('url must look like "https://example.com/events", with no spaces')
    if "@" in parts.netloc:
        raise ValueError("url must hold no user or password: put Authorization in headers")


def _check_types(_: object, attribute: "Attribute[Any]", types: list[str]) -> None:
    if not types or not set(types) <= set(ALL_TYPES):
        raise ValueError(f"types must list one or more of {', '.join(ALL_TYPES)}")


def _check_headers(_: object, attribute: "Attribute[Any]", headers: dict[str, str]) -> None:
    for number, (name, value) in enumerate(headers.items(), 1):
        if name.lower() in _OUR_HEADERS:
            raise ValueError(f"the gateway sets the header {name.lower()} itself: leave it out")
        if not (_HEADER_NAME.fullmatch(name) and _HEADER_VALUE.fullmatch(value)):
            raise ValueError(
                f"header #{number} must be plain ASCII, "
                "with no space or colon in its name, and no spaces around its value"
            )


@frozen(kw_only=True)
class WebhookEntry:
    url: str = field(validator=_check_url, repr=False)
    secret: str | None = field(default=None, repr=False)
    secret_env: str | None = field(default=None, repr=False)
    types: list[str] | None = field(default=None, validator=optional(_check_types))
    headers: dict[str, str] = field(factory=dict, validator=_check_headers, repr=False)
    ca_file: str | None = None

    def __attrs_post_init__(self) -> None:
        if (self.secret is None) == (self.secret_env is None):
            raise ValueError("a webhook needs either secret_env or secret, to sign its events")
        if self.secret is not None:
            signing_key(self.secret)
        if self.ca_file and not self.uses_tls:
            raise ValueError("ca_file is used only with TLS: start the url with https://")

    @property
    def uses_tls(self) -> bool:
        return urlsplit(self.url).scheme == "https"

    @property
    def origin(self) -> str:
        """The part of the URL that may be logged."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc}"
