"""What client and gateway agree on. It is internal, and `VERSION` rises if it changes.

A client POSTs a `Call`, and gets server-sent events of JSON. A scan's tags come as `heard`, a
pulse says `started`, and the last answer has `result` or `error`, with the reader's `state`.
The stream of the call that opens a hold stays open until that hold ends, so the hold ends with the
connection.
"""

from functools import cache
from importlib import metadata
from typing import Any

from attrs import field, frozen
from attrs.validators import in_, instance_of, matches_re, optional

from rr_async.checks import int_in

VERSION = 1
PATH = "/client"

# Seconds after which a gateway that has nothing to say shows that it is alive.
HEARTBEAT_SECONDS = 2.0
# A hold in which no command has run for so long is ended.
MAX_IDLE_SECONDS = 10.0
MAX_FAILURE_LENGTH = 500

_number = int_in(0, 2**53)


@frozen(kw_only=True)
class Call:
    """One request for one reader.

    Attributes:
        caller: A random name for one client's use of this reader.
        number: Counts the caller's calls. One that is repeated or overtaken is not run.
        hold: The number of the call that opened the hold, which may be this one. A call outside
            the caller's hold ends that hold, so `release` has nothing else to do.
        left_in_order: The last hold that was not cancelled, and did not end wanting its field on.
        argument: A command, the seconds of a pulse, or for `written` why the writes failed.
        tag: The UID of the tag that a command writes to, which a card's commands do not name.
    """

    version: int = VERSION
    reader: str = field(validator=instance_of(str))
    caller: str = field(validator=matches_re(r"\w{1,64}"))
    number: int = field(validator=_number)
    action: str = field(validator=in_(("execute", "scan", "pulse", "hold", "written", "release")))
    hold: int | None = field(default=None, validator=optional(_number))
    left_in_order: int | None = field(default=None, validator=optional(_number))
    argument: Any = field(default=None, repr=False)
    tag: str | None = field(default=None, validator=optional(instance_of(str)))

    def __attrs_post_init__(self) -> None:
        if self.action == "release" and self.hold is not None:
            raise ValueError("a release is outside the hold that it ends")


@cache
def release() -> str:
    return metadata.version("rr-async")


def describe_mismatch(*, client: int, gateway: int) -> str:
    older = "this program" if client < gateway else "the gateway"
    return (
        f"the client speaks protocol {client}, and the gateway {gateway}: "
        f"upgrade rr-async in {older}"
    )
