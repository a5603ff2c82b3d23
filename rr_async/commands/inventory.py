"""The ISO15693 commands that find tags. They are public as part of `iso15693`."""

from attrs import field, frozen
from attrs.validators import optional

from rr_async.checks import byte, flag
from rr_async.commands.base import ALL_BUT_LITE, ALL_MODELS, Command, Effect, Mode
from rr_async.commands.status import NO_TAG, SUCCESS
from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

TAG_SIZE = 9
FULL_PACK = 16


@frozen
class Sighting:
    """An ISO15693 tag that answered an inventory. Compare its `uid` with `Uid(text)`."""

    uid: Uid
    dsfid: int


@frozen
class ScanRound:
    """The tags that one `Scan` command heard, and the status that ended it."""

    tags: tuple[Sighting, ...]
    status: int

    @property
    def complete(self) -> bool:
        """Whether no tag was left unheard. If not, go on with `Scan(renew=False)`."""
        return self.status == NO_TAG or (self.status == SUCCESS and len(self.tags) < FULL_PACK)


def sightings(data: bytes) -> tuple[Sighting, ...]:
    return tuple(
        Sighting(Uid(data[start + TAG_SIZE - 1 : start : -1]), data[start])
        for start in range(0, len(data), TAG_SIZE)
    )


def _inventory_request(state: int, afi: int | None) -> RequestFrame:
    return RequestFrame(0x01, state) if afi is None else RequestFrame(0x01, state | 1, bytes([afi]))


@frozen
class Inventory(Command[Sighting]):
    """Find one tag that is not Quiet, and send it Quiet."""

    afi: int | None = field(default=None, validator=optional(byte))

    models = ALL_BUT_LITE
    needs_mode = Mode.ISO15693
    reply_size = TAG_SIZE
    takes_scan_time = True
    silences_tags = True

    def request(self, model: Model) -> RequestFrame:
        return _inventory_request(0x00, self.afi)

    def decode(self, reply: Reply) -> Sighting:
        return sightings(reply.data)[0]


@frozen
class Scan(Command[ScanRound]):
    """One round of a scan. `Reader.scan` runs as many as it takes to hear every tag."""

    afi: int | None = field(default=None, validator=optional(byte))
    renew: bool = field(default=True, validator=flag)

    needs_mode = Mode.ISO15693
    reply_size = FULL_PACK * TAG_SIZE
    takes_scan_time = True
    silences_tags = True

    @property
    def models(self) -> frozenset[Model]:
        return ALL_MODELS if self.afi is None else ALL_BUT_LITE

    @property
    def effect(self) -> Effect:
        # Tags heard in a lost round are Quiet, so a continued repeat would miss them.
        return Effect.READS if self.renew else Effect.ACTS

    def request(self, model: Model) -> RequestFrame:
        return _inventory_request(0x06 if self.renew else 0x02, self.afi)

    def fits(self, data: bytes) -> bool:
        return bool(data) and not len(data) % TAG_SIZE

    def decode(self, reply: Reply) -> ScanRound:
        """Decode a packed frame, or a stream's tags joined under its terminator's status."""
        return ScanRound(sightings(reply.data), reply.status)
