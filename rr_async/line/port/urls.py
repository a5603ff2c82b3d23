"""The ways to reach a line, chosen by URL."""

import re
from urllib.parse import urlsplit

from rr_async.line.capture.player import ReplayConnector
from rr_async.line.port.connector import Connector
from rr_async.line.port.serial_port import SerialConnector
from rr_async.line.port.serialx_port import SerialxConnector
from rr_async.line.port.simulated import SimConnector
from rr_async.line.port.tcp import TcpConnector
from rr_async.line.settings import Settings

_FORMS = "Use a port (/dev/ttyUSB0, COM3), socket://HOST:PORT, rfc2217://HOST:PORT or sim://"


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
            return TcpConnector(*_host_and_port(scheme, url))
        case "rfc2217":
            _host_and_port(scheme, url)
            return SerialxConnector(f"rfc2217://{rest}", settings.baudrate, networked=True)
    raise ValueError(f"the URL has the unknown scheme {scheme!r}. {_FORMS}")


def _host_and_port(scheme: str, url: str) -> tuple[str, int]:
    # The URL is not quoted, as a wrong one may hold a password.
    problem = ValueError(
        f"the URL needs a host and a port from 1 to 65535, and nothing else: "
        f"use {scheme}://HOST:PORT (IP readers often listen on 6000)"
    )
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise problem from None
    if not host or not port or "@" in parts.netloc or parts.path.strip("/") or parts.query:
        raise problem
    return host, port
