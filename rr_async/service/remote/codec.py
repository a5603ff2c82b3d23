"""Commands, their results and their errors as JSON. Only the library's own classes are made."""

from enum import Enum
from typing import Any

import attrs

from rr_async import errors
from rr_async.commands import Command, iso14443a, iso14443b, iso15693, raw, reader, sri
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# Names are those of the public modules, so that moving a class does not change the protocol.
_CLASSES: dict[str, type[Any]] = {
    f"{module.__name__.rpartition('.')[2]}.{name}": kind
    for module in (reader, iso15693, iso14443a, iso14443b, sri)
    for name in module.__all__
    if isinstance(kind := getattr(module, name), type) and attrs.has(kind)
} | {"Raw": raw.Raw, "RawReply": raw.RawReply}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
# Other enums travel as their values, which the commands' converters take.
_CONSTANTS = {each.name: each for each in (*Model, iso15693.SELECTED, iso15693.ALL)}
_ERRORS: dict[str, type[errors.RRError]] = {
    name: kind
    for name, kind in vars(errors).items()
    if isinstance(kind, type) and issubclass(kind, errors.RRError)
}


class UnknownClassError(ValueError):
    """The other side may have a newer release."""


def encode(value: Any) -> Any:
    """Return a command or a result as JSON values."""
    match value:
        case Enum(name=name) if _CONSTANTS.get(name) is value:
            return {"constant": name}
        case None | int() | float() | str():
            return value
        case bytes():
            return {"bytes": value.hex()}
        case Uid():
            return {"uid": str(value)}
        case tuple():
            return [encode(each) for each in value]
    if (kind := type(value)) not in _NAMES:
        raise TypeError(f"a gateway takes only the library's own commands, not {kind.__name__}")
    fields = {each.alias: encode(getattr(value, each.name)) for each in attrs.fields(kind)}
    return {"class": _NAMES[kind], "fields": fields}


def decode(data: Any) -> Any:
    """Reverse `encode`. Each class checks its own arguments."""
    match data:
        case {"class": str(name), "fields": dict(fields)}:
            if name not in _CLASSES:
                raise UnknownClassError(ascii(name[:60]))
            return _CLASSES[name](**{key: decode(value) for key, value in fields.items()})
        case {"bytes": str(text)}:
            return bytes.fromhex(text)
        case {"uid": str(text)}:
            return Uid(bytes.fromhex(text))
        case {"constant": str(name)} if name in _CONSTANTS:
            return _CONSTANTS[name]
        case list():
            return tuple(map(decode, data))
        case dict():
            raise ValueError("this is no value of a command")
    return data


def decode_command(data: Any) -> Command[Any]:
    if not isinstance(command := decode(data), Command):
        raise TypeError("this is no command")
    return command


def encode_error(error: errors.RRError) -> dict[str, Any]:
    name = next(kind.__name__ for kind in type(error).__mro__ if kind.__name__ in _ERRORS)
    cause = error.__cause__
    return {
        "class": name,
        "fields": {key: encode(getattr(error, key)) for key in _fields_of(_ERRORS[name])},
        "cause": encode_error(cause) if isinstance(cause, errors.RRError) else None,
    }


def decode_error(data: dict[str, Any]) -> errors.RRError:
    kind, fields = _ERRORS.get(data["class"], errors.RRError), data["fields"]
    error = kind(fields["problem"])
    for key in fields.keys() & _fields_of(kind):
        setattr(error, key, decode(fields[key]))
    if data["cause"] is not None:
        error.__cause__ = decode_error(data["cause"])
    return error


def _fields_of(kind: type[errors.RRError]) -> list[str]:
    return [*vars(kind("")), "may_have_changed"]
