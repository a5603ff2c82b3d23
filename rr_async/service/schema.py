"""The keys of a site file. Stored files must open in every later release: add, but never change.

An option left at `None` takes the default of `Bus` or `Monitor`, which also check its range.
"""

import re
import unicodedata
from typing import Any

from attrs import Attribute, field, frozen
from attrs.validators import optional

from rr_async.checks import int_in
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

VERSION = 1
_LONGEST_NAME = 120


def _name(_: object, attribute: "Attribute[Any]", name: str) -> None:
    if not name.strip() or len(name) > _LONGEST_NAME:
        raise ValueError(f"a name must have 1 to {_LONGEST_NAME} characters, and not only spaces")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        raise ValueError(f"the name {name!r} has a control character: leave that out")
    if name in (".", ".."):
        raise ValueError(f"the name {name!r} cannot be part of a URL: choose another")


def _host(_: object, attribute: "Attribute[Any]", value: str) -> None:
    # The value is not quoted, as a URL may hold a password.
    is_name = re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", value)
    is_ipv6 = value.count(":") > 1 and re.fullmatch(r"[0-9a-fA-F:.]+(%\w+)?", value)
    if not (is_name or is_ipv6):
        raise ValueError(
            "host must be a name or an IP address alone: "
            "port, tls, username and password have keys of their own"
        )


def _topic_prefix(_: object, attribute: "Attribute[Any]", value: str) -> None:
    is_plain = value.isprintable() and not re.search(r"[+#]|^\$", value)
    if not (is_plain and all(value.split("/")) and len(value) <= 200):
        raise ValueError(
            "topic_prefix must look like 'rr-async' or 'plant/rfid': "
            "up to 200 characters, with no +, #, leading $ or empty level"
        )


@frozen(kw_only=True)
class ReaderEntry:
    address: int = field(validator=int_in(0, BROADCAST))
    name: str | None = field(default=None, validator=optional(_name))
    model: Model | None = None


@frozen(kw_only=True)
class BusEntry:
    name: str = field(validator=_name)
    url: str
    readers: list[ReaderEntry]
    baudrate: int | None = None
    timeout: float | None = None
    retries: int | None = None
    max_pending: int | None = None
    turnaround: float | None = None
    silence: float | None = None
    probe_timeout: float | None = None
    rs485: bool | None = None
    backend: str | None = None


@frozen(kw_only=True)
class ReadEntry:
    offset: int = 0
    length: int


@frozen(kw_only=True)
class MonitorEntry:
    afi: int | None = None
    cards: bool | None = None
    read: ReadEntry | None = None
    interval: float | None = None
    renew_interval: float | None = None
    buffer_size: int | None = None


@frozen(kw_only=True)
class MqttEntry:
    host: str = field(validator=_host)
    gateway: str = field(validator=_name)
    port: int | None = field(default=None, validator=optional(int_in(1, 65535)))
    topic_prefix: str = field(default="rr-async", validator=_topic_prefix)
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    password_env: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    keepalive: int = field(default=15, validator=int_in(5, 65535))
    buffer_size: int = field(default=10_000, validator=int_in(1, 1_000_000))

    def __attrs_post_init__(self) -> None:
        if self.password is not None and self.password_env is not None:
            raise ValueError("password and password_env are both set: keep one")
        if self.username is None and (self.password, self.password_env) != (None, None):
            raise ValueError("a password needs a username: add one")
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("certificates are used only with TLS: add tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs the certificate that it belongs to: add cert_file")


@frozen(kw_only=True)
class SiteEntry:
    version: int = VERSION
    bus: list[BusEntry]
    monitor: MonitorEntry = MonitorEntry()
    mqtt: MqttEntry | None = None
