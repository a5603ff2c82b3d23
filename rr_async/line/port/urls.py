"""The ways to reach a line, chosen by URL."""

import re
from urllib.parse import urlsplit

from rr_async.checks import check_seconds
from rr_async.line.capture.player import ReplayConnector
from rr_async.line.port.connector import CONNECT_TIMEOUT, Connector
from rr_async.line.port.dial_in import DialInConnector
from rr_async.line.port.serial_port import SerialConnector
from rr_async.line.port.serialx_port import SerialxConnector
from rr_async.line.port.simulated import SimConnector
from rr_async.line.port.tcp import TcpConnector
from rr_async.line.settings import Settings
from rr_async.wire.converter_id import id_from_text

_FORMS = (
    "Use a port (/dev/ttyUSB0, COM3), socket://HOST:PORT, listen://HOST:PORT, rfc2217://HOST:PORT "
    "or sim://"
)
_EXAMPLES = {
    "socket": "HOST:PORT (IP readers often listen on 6000), or add ?id=ID, percent-encoded",
    "listen": "HOST:PORT (0.0.0.0 is every address), or add ?id=ID&wait=SECONDS, percent-encoded",
    "rfc2217": "HOST:PORT",
}


def connector_for(url: str, settings: Settings) -> Connector:
    """Check `url` and choose its connector, without touching the port."""
    if not url.strip() or not url.isprintable():
        raise ValueError(f"the URL is empty or has control characters. {_FORMS}")
    scheme, separator, rest = url.partition("://")
    scheme = scheme.lower() if separator else ""
    if scheme == "replay":
        # A replay accepts any options, since the recorded port may have had them.
        return ReplayConnector(rest)
    if settings.rs485 and (scheme or settings.backend != "pyserial"):
        raise ValueError("rs485=True needs a local serial port and the pyserial backend")
    match scheme:
        case "" if re.fullmatch(r"[\w.-]+:\d+", url):
            raise ValueError(f"the URL {url!r} lacks its scheme: use socket://{url}")
        case "" if settings.backend == "serialx":
            return SerialxConnector(url, settings.baudrate, networked=False)
        case "":
            return SerialConnector(url, settings.baudrate, rs485=settings.rs485)
        case "sim":
            return SimConnector(f"sim://{rest}", settings.baudrate)
        case "socket":
            host, port, options = _network_parts(scheme, url, "id")
            return TcpConnector(host, port, _converter_id(options))
        case "listen":
            host, port, options = _network_parts(scheme, url, "id", "wait")
            return DialInConnector(host, port, _converter_id(options), _patience(options))
        case "rfc2217":
            _network_parts(scheme, url)
            return SerialxConnector(f"rfc2217://{rest}", settings.baudrate, networked=True)
    raise ValueError(f"the URL has the unknown scheme {scheme!r}. {_FORMS}")


def listening_at(url: str) -> tuple[tuple[str, int], bytes] | None:
    """Return the address and the id of a `listen://` URL, and None for any other."""
    if not url.lower().startswith("listen://"):
        return None
    host, port, options = _network_parts("listen", url, "id", "wait")
    return (host, port), _converter_id(options)


def _network_parts(scheme: str, url: str, *keys: str) -> tuple[str, int, dict[str, str]]:
    """Return the host, the port, and the options, which may be those of `keys`."""
    # The URL is not quoted, as a wrong one may hold a password.
    problem = ValueError(
        f"the URL needs a host and a port from 1 to 65535, and nothing else: "
        f"use {scheme}://{_EXAMPLES[scheme]}"
    )
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise problem from None
    pairs = [pair.partition("=") for pair in parts.query.split("&") if parts.query]
    options = {key: value for key, _, value in pairs}
    has_bad_options = len(options) < len(pairs) or options.keys() - keys or (pairs and "#" in url)
    if not host or not port or "@" in parts.netloc or parts.path.strip("/") or has_bad_options:
        raise problem
    return host, port, options


def _converter_id(options: dict[str, str]) -> bytes:
    return id_from_text(options["id"]) if "id" in options else b""


def _patience(options: dict[str, str]) -> float:
    try:
        return check_seconds("wait", float(options.get("wait", CONNECT_TIMEOUT)), 0.001, 3600)
    except ValueError:
        raise ValueError("the URL's wait must be from 0.001 to 3600 seconds") from None
