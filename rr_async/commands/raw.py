"""A command that we know nothing about."""

from attrs import field, frozen

from rr_async.checks import as_bytes, byte, size_in, size_only
from rr_async.commands.base import Command
from rr_async.wire.frames import MAX_LEN, Reply, RequestFrame
from rr_async.wire.model import Model


@frozen
class RawReply:
    """The answer to `Reader.raw`. `status` is 0, or one that no manual lists."""

    status: int
    data: bytes = field(repr=size_only)


@frozen
class Raw(Command[RawReply]):
    """It is never repeated or logged, and is assumed to send tags Quiet."""

    cmd: int = field(validator=byte)
    state: int = field(validator=byte)
    # A longer frame's echo could not be parsed.
    data: bytes = field(converter=as_bytes, validator=size_in(0, MAX_LEN - 5), repr=False)

    reply_size = MAX_LEN - 4
    secret = True
    silences_tags = True

    def request(self, model: Model) -> RequestFrame:
        return RequestFrame(self.cmd, self.state, self.data)

    def fits(self, data: bytes) -> bool:
        return True

    def decode(self, reply: Reply) -> RawReply:
        return RawReply(reply.status, reply.data)
