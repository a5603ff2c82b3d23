"""The keys of a site file. Stored files must open in every later release: add, but never change.

An option left at `None` takes the default of `Bus` or `Monitor`, which also check its range.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from attrs import Attribute, asdict, field, fields, frozen, make_class
from attrs.validators import optional

from rr_async.checks import check_choice, int_in
from rr_async.monitor.options import ByteRange, Options, value_type
from rr_async.service.config.webhook import WebhookEntry
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

VERSION = 1
_MAX_NAME_LENGTH = 120
_MAX_WEBHOOKS = 32


def _check_name(_: object, attribute: "Attribute[Any]", name: str) -> None:
    if not name.strip() or len(name) > _MAX_NAME_LENGTH:
        raise ValueError(
            f"a name must have 1 to {_MAX_NAME_LENGTH} characters, and not only spaces"
        )
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        raise ValueError(f"the name {name!r} has a control character: leave that out")
    if name in (".", ".."):
        raise ValueError(f"the name {name!r} cannot be part of a URL: choose another")


def _check_host(_: object, attribute: "Attribute[Any]", value: str) -> None:
    # The value is not quoted, as a URL may hold a password.
    is_name = re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", value)
    is_ipv6 = value.count(":") > 1 and re.fullmatch(r"[0-9a-fA-F:.]+(%\w+)?", value)
    if not (is_name or is_ipv6):
        raise ValueError(
            "host must be a name or an IP address alone: "
            "port, tls, username and password have keys of their own"
        )


def _check_topic_prefix(_: object, attribute: "Attribute[Any]", value: str) -> None:
    is_plain = value.isprintable() and not re.search(r"[+#]|^\$", value)
    if not (is_plain and all(value.split("/")) and len(value) <= 200):
        raise ValueError(
            "topic_prefix must look like 'rr-async' or 'plant/rfid': "
            "up to 200 characters, with no +, #, leading $ or empty level"
        )


def _check_file_path(_: object, attribute: "Attribute[Any]", value: str) -> None:
    if not value.strip() or "\0" in value:
        raise ValueError('path must name a file, as in "journal.db"')
    if any(character < " " for character in value):
        raise ValueError("path has a control character: put text with backslashes in single quotes")


def _check_days(_: object, attribute: "Attribute[Any]", value: float) -> None:
    if not 0 < value <= 36_500:
        raise ValueError(f"{attribute.name} must be above 0 and at most 36500, not {value}")


def _check_webhooks(_: object, attribute: "Attribute[Any]", webhooks: list[WebhookEntry]) -> None:
    if len(webhooks) > _MAX_WEBHOOKS:
        raise ValueError(f"a site may have up to {_MAX_WEBHOOKS} webhooks")
    if len({webhook.url for webhook in webhooks}) < len(webhooks):
        raise ValueError("two webhooks have the same url: keep one, with the types of both")


def _check_level(_: object, attribute: "Attribute[Any]", level: str) -> None:
    check_choice(attribute.name, level, ("high", "low"))


def _keys_with_values(entry: Any, *left_out: str) -> dict[str, Any]:
    values = asdict(entry, recurse=False).items()
    return {key: value for key, value in values if value is not None and key not in left_out}


def no_such(kind: str, name: str, names: Iterable[str]) -> KeyError:
    close = difflib.get_close_matches(name, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return KeyError(f"there is no {kind} named {name!r}.{hint}")


@frozen(kw_only=True)
class ReadEntry:
    offset: int = 0
    length: int


def _key_for(option: "Attribute[Any]") -> Any:
    """Make the key for one of the monitor's options. TOML has no null, so `false` stands for it."""
    kind: Any = {ByteRange: ReadEntry}.get(value_type(option), value_type(option))
    if option.default is None:
        kind |= Literal[False]
    return field(default=None, type=kind | None)


if TYPE_CHECKING:
    _OptionKeys = Options
else:
    _OptionKeys = make_class(
        "_OptionKeys",
        {option.name: _key_for(option) for option in fields(Options)},
        frozen=True,
        slots=True,
        kw_only=True,
    )


class _MonitorKeys(_OptionKeys):
    """The monitor's options that one reader may have for itself."""

    def options(self) -> dict[str, Any]:
        """Return the keys that are set, as keyword arguments of `Monitor` or its `add`."""
        options = _keys_with_values(self, "address", "name", "model")
        for option in fields(Options):
            value = options.get(option.name)
            if isinstance(value, ReadEntry):
                options[option.name] = value.offset, value.length
            elif value is False and option.default is None:
                options[option.name] = None
        return options


@frozen(kw_only=True)
class MonitorEntry(_MonitorKeys):
    buffer_size: int | None = None


@frozen(kw_only=True)
class ReaderEntry(_MonitorKeys):
    address: int = field(validator=int_in(0, BROADCAST))
    name: str | None = field(default=None, validator=optional(_check_name))
    model: Model | None = None


@frozen(kw_only=True)
class BusEntry:
    name: str = field(validator=_check_name)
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

    def options(self) -> dict[str, Any]:
        """Return the keys that are set, with the URL, as keyword arguments of `Bus`."""
        return _keys_with_values(self, "name", "readers")


@frozen(kw_only=True)
class ZoneEntry:
    name: str = field(validator=_check_name)
    readers: list[str]
    door: str | None = None
    closed: str | None = field(default=None, validator=optional(_check_level))

    def __attrs_post_init__(self) -> None:
        if self.closed is not None and self.door is None:
            raise ValueError("closed is the level of a door's input: add door, or leave it out")


@frozen(kw_only=True)
class JournalEntry:
    path: str = field(validator=_check_file_path)
    keep_days: float = field(default=90, validator=_check_days)
    max_mb: int = field(default=500, validator=int_in(1, 1_000_000))


@frozen(kw_only=True)
class MqttEntry:
    host: str = field(validator=_check_host)
    gateway: str = field(validator=_check_name)
    port: int | None = field(default=None, validator=optional(int_in(1, 65535)))
    topic_prefix: str = field(default="rr-async", validator=_check_topic_prefix)
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    password_env: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    keepalive: int = field(default=15, validator=int_in(5, 65535))
    buffer_size: int = field(default=10_000, validator=int_in(1, 1_000_000))
    commands: list[str] | None = None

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
class GatewayEntry:
    commands: bool = False


@frozen(kw_only=True)
class SiteEntry:
    version: int = VERSION
    bus: list[BusEntry]
    monitor: MonitorEntry = MonitorEntry()
    gateway: GatewayEntry = GatewayEntry()
    zone: list[ZoneEntry] = field(factory=list)
    journal: JournalEntry | None = None
    mqtt: MqttEntry | None = None
    webhook: list[WebhookEntry] = field(factory=list, validator=_check_webhooks)

    def find(self, name: str) -> tuple[BusEntry, ReaderEntry]:
        """Return the reader of this name with its bus, or raise a `KeyError` that suggests one."""
        named = {each.name: (bus, each) for bus in self.bus for each in bus.readers if each.name}
        if name not in named:
            raise no_such("reader", name, named)
        return named[name]

    def warnings(self) -> list[str]:
        """Return what is probably a mistake, but must not stop a stored file from opening."""
        readers = [reader.name or "" for bus in self.bus for reader in bus.readers]
        return [
            *_nearly_equal_names("buses", [bus.name for bus in self.bus]),
            *_nearly_equal_names("readers", readers),
            *_nearly_equal_names("zones", [zone.name for zone in self.zone]),
            *(
                f"the url of bus {bus.name!r} has spaces around it, and would be refused without "
                "them. Remove them to see why."
                for bus in self.bus
                if bus.url != bus.url.strip()
            ),
        ]


def _nearly_equal_names(kind: str, names: list[str]) -> Iterable[str]:
    first_by_normal_form: dict[str, str] = {}
    for name in names:
        first = first_by_normal_form.setdefault(unicodedata.normalize("NFKC", name).strip(), name)
        if first != name:
            yield (
                f"the {kind} {first!a} and {name!a} differ only by outer spaces or Unicode form, "
                "and count as two. Rename one of them."
            )
