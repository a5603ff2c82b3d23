"""Check a client's call, before anything is run."""

from typing import Any

from attrs import evolve

from rr_async.checks import check_seconds
from rr_async.commands import Command
from rr_async.commands.inventory import Scan
from rr_async.commands.raw import Raw
from rr_async.commands.reader import WriteAddress
from rr_async.service.operations.failures import RequestError, invalid_request
from rr_async.service.remote import codec, protocol
from rr_async.service.remote.protocol import Call
from rr_async.wire.uid import Uid


def parse_call(body: Any) -> Call:
    """Return the call with its argument decoded, or raise `RequestError`."""
    version = body.get("version") if isinstance(body, dict) else None
    if not isinstance(version, int):
        raise invalid_request("this route is for rr_async.client, whose calls name a version")
    if version != protocol.VERSION:
        reason = protocol.describe_mismatch(client=version, gateway=protocol.VERSION)
        raise RequestError(409, "wrong_version", reason)
    try:
        call = Call(**body)
        call = evolve(call, argument=_argument_of(call), tag=call.tag and str(Uid(call.tag)))
    except codec.UnknownClassError as error:
        reason = f"release {protocol.release()} has no {error}: upgrade rr-async in the gateway"
        raise RequestError(409, "wrong_version", reason) from None
    except (ValueError, TypeError, OverflowError, RecursionError):
        # A client has checked the same, and the message could quote a key in the wrong place.
        raise invalid_request("the call, or an argument of its command, is not valid") from None
    if isinstance(call.argument, Command) and _changes_address(call.argument):
        reason = (
            "a gateway changes no address, since its site file names them. "
            "Stop it, and use `rr-async set` on the port"
        )
        raise RequestError(403, "address_change", reason)
    return call


def _argument_of(call: Call) -> Any:
    match call.action, call.argument:
        case "execute", data:
            return codec.decode_command(data)
        case "scan", data if isinstance(scan := codec.decode(data), Scan):
            return scan
        case "pulse", seconds:
            return check_seconds("seconds", seconds, 0.01, 3600)
        case "written", str(failure):
            return failure[: protocol.MAX_FAILURE_LENGTH].encode(errors="replace").decode()
        case "hold" | "written" | "release", None:
            return None
    raise ValueError("the argument does not fit the action")


def _changes_address(command: Command[Any]) -> bool:
    if isinstance(command, Raw):
        is_in_f0_dialect = command.cmd == 0x03 and command.state >> 4 == 0xF
        return is_in_f0_dialect or (command.cmd == 0x00 and command.state & 0x0F == 0x03)
    return isinstance(command, WriteAddress)
