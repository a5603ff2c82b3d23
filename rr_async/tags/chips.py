"""What is known of each chip, and from where. A test compares docs/tags.md with this."""
# ruff: noqa: E501

from functools import lru_cache
from math import inf
from operator import and_

from attrs import field, frozen

from rr_async.wire.uid import Uid

_MANUALS, _PROXMARK = "The readers' manuals", "Proxmark3"
_NXP_SHEET, _ST_SHEET = "NXP's data sheet", "ST's data sheet"
_ST_DRIVERS, _ST_NOTE = "ST's drivers", "ST's AN4054"
_GUIDE = "Proxmark3, a chip guide"


@frozen
class Chip:
    """One row of the table.

    Attributes:
        uid: How its UID starts, in hex. A mask for the last byte may follow a slash.
        blocks: How many blocks the reader can reach.
        user_blocks: Those that may be written freely, except for a Classic's trailers.
        type_a: Whether its ISO15693 writes are of type A.
        reports: A wrong count of blocks that it is known to give.
        has_more: It reports no size, as it has more blocks than the reader can number.
        unreadable: Its reads need ISO15693's protocol extension flag, which the reader cannot set.
        saks: The answers to Select that a Classic gives.
        mark: A page, and how it starts, if only that distinguishes the chip from the previous one.
        lock_page: The page of its dynamic lock bits, if not the one after the user area.
        per_lock_bit: The pages that one of those bits locks, or 0 if it has none. This is known
            for the chips whose fourth page from the end says where the password's guard starts.
    """

    name: str
    uid: str
    blocks: int
    block_size: int
    user_blocks: range
    source: str
    type_a: bool = field(default=False, kw_only=True)
    reports: int | None = field(default=None, kw_only=True)
    has_more: bool = field(default=False, kw_only=True)
    unreadable: bool = field(default=False, kw_only=True)
    saks: tuple[int, ...] = field(default=(), kw_only=True)
    mark: tuple[int, bytes] | None = field(default=None, kw_only=True)
    lock_page: int | None = field(default=None, kw_only=True)
    per_lock_bit: int | None = field(default=None, kw_only=True)

    def fits_uid(self, uid: bytes) -> bool:
        start, _, mask = self.uid.partition("/")
        masks = bytes.fromhex(mask.rjust(len(start), "F"))
        return bytes(map(and_, uid, masks)) == bytes.fromhex(start)


# fmt: off
ISO15693 = (
    Chip("ST LRI512",               "E00204/FC",    16, 4, range(16),  _ST_DRIVERS),
    Chip("ST25DV16K or 64K",        "E00226/FE",   256, 4, range(256), _ST_DRIVERS, has_more=True),
    Chip("ST25DV16KC or 64KC",      "E00251/FD",   256, 4, range(256), _ST_DRIVERS, has_more=True),
    Chip("ST25TV16K or 64K",        "E00248/FE",   256, 4, range(256), _ST_DRIVERS, has_more=True),
    Chip("ST M24LR64-R",            "E0022C/FC",     0, 4, range(0),   _ST_NOTE, unreadable=True),
    Chip("ST LRIS64K",              "E00244/FC",     0, 4, range(0),   _ST_NOTE, unreadable=True),
    Chip("ST M24LR16E",             "E0024C/FC",     0, 4, range(0),   _ST_NOTE, unreadable=True),
    Chip("ST M24LR64E",             "E0025C/FC",     0, 4, range(0),   _ST_DRIVERS, unreadable=True),
    Chip("NXP I-Code SLI",          "E004",         32, 4, range(28),  _MANUALS),
    Chip("NXP ICODE SLIX2",         "E0040108/18",  80, 4, range(79),  _PROXMARK),
    Chip("NXP ICODE DNA",           "E0040118/18",  64, 4, range(63),  _GUIDE),
    Chip("NXP NTAG 5, 512 bytes",   "E0040118/18", 128, 4, range(127), _GUIDE),
    Chip("NXP NTAG 5, 2048 bytes",  "E0040118/18", 256, 4, range(256), _GUIDE, has_more=True),
    Chip("NXP ICODE 3",             "E0040120/78",  76, 4, range(75),  _GUIDE),
    Chip("NXP ICODE SLI-S",         "E00402",       40, 4, range(40),  _GUIDE),
    Chip("NXP ICODE SLI-L",         "E00403",        8, 4, range(8),   _NXP_SHEET, reports=48),
    Chip("Infineon, 256 blocks",    "E005",        256, 4, range(250), _MANUALS),
    Chip("Infineon, 64 blocks",     "E005",         64, 4, range(58),  _MANUALS),
    Chip("Infineon my-d light",     "E005A1",       18, 4, range(13),  "A Siemens reader's manual"),
    Chip("TI Tag-it HF-I",          "E007",         64, 4, range(64),  _MANUALS, type_a=True),
    Chip("TI Tag-it HF-I Standard", "E007C0/FE",     8, 4, range(8),   _PROXMARK, type_a=True),
    Chip("TI Tag-it HF-I Pro",      "E007C4/FE",     8, 4, range(8),   _PROXMARK, type_a=True),
    Chip("Fujitsu MB89R116",        "E008",        256, 8, range(250), _MANUALS),
    Chip("EM, 50 blocks",           "E016",         50, 8, range(13, 49), _MANUALS, type_a=True),
    Chip("EM, 14 blocks",           "E016",         14, 4, range(3, 12),  _MANUALS, type_a=True),
)

# By size. Each user area contains the previous ones, so a guess that is too small is harmless.
ULTRALIGHT = (
    Chip("Ultralight Nano",            "",    14, 4, range(4, 14),  _PROXMARK),
    Chip("Ultralight",                 "",    16, 4, range(4, 16),  _NXP_SHEET),
    Chip("NTAG210, Ultralight EV1 48", "",    20, 4, range(4, 16),  _NXP_SHEET, per_lock_bit=0),
    Chip("NTAG212, Ultralight EV1 128", "",   41, 4, range(4, 36),  _NXP_SHEET, per_lock_bit=2),
    Chip("NTAG203",                    "",    42, 4, range(4, 40),  _NXP_SHEET),
    Chip("Ultralight C",               "",    44, 4, range(4, 40),  _NXP_SHEET),
    Chip("NTAG213",                    "",    45, 4, range(4, 40),  _NXP_SHEET, per_lock_bit=2),
    Chip("NTAG224",                    "",    76, 4, range(4, 56),  _PROXMARK),
    Chip("NTAG215",                    "",   135, 4, range(4, 130), _NXP_SHEET, per_lock_bit=16),
    Chip("NTAG216",                    "",   231, 4, range(4, 226), _NXP_SHEET, per_lock_bit=16),
    Chip("ST25TN512",                  "02",  64, 4, range(4, 20),  _PROXMARK, lock_page=44),
    Chip("ST25TN01K",                  "02",  64, 4, range(4, 44),  _PROXMARK, mark=(45, b"\x90\x90")),
)

# By size. Of two with one SAK, the smaller is assumed until a key shows otherwise.
CLASSIC = (
    Chip("MIFARE Mini",    "",  20, 16, range(1, 20),  _PROXMARK, saks=(0x09,)),
    Chip("Classic 1K",     "",  64, 16, range(1, 64),  _NXP_SHEET, saks=(0x08, 0x28, 0x88)),
    Chip("Classic 2K",     "", 128, 16, range(1, 128), _PROXMARK, saks=(0x19,)),
    Chip("Plus 2K in SL1", "", 128, 16, range(1, 128), _PROXMARK, saks=(0x08,)),
    Chip("Classic 4K",     "", 256, 16, range(1, 256), _NXP_SHEET, saks=(0x18, 0x38, 0x98, 0xB8)),
)

# By size. Blocks 0 to 4 are one-time bits, and 5 and 6 are counters.
SRI = (
    Chip("SRI512", "",  16, 4, range(7, 16),  _ST_SHEET),
    Chip("SRI2K",  "",  64, 4, range(7, 64),  _ST_SHEET),
    Chip("SRI4K",  "", 128, 4, range(7, 128), _ST_SHEET),
)
# fmt: on

_ST = b"\xe0\x02"


@lru_cache(maxsize=64)  # One read or write asks several times.
def iso15693_chips(uid: Uid, ic_reference: int | None = None) -> tuple[Chip, ...]:
    """Return the chips that a tag may be. A product's row overrides those of its maker."""
    fitting = [chip for chip in ISO15693 if chip.fits_uid(bytes(uid))]
    if ic_reference is not None and bytes(uid).startswith(_ST):
        # ST names the product there too, by the same number.
        product = _ST + bytes([ic_reference])
        fitting = [chip for chip in ISO15693 if chip.fits_uid(product)] or fitting
    longest = max((len(chip.uid) for chip in fitting), default=0)
    return tuple(chip for chip in fitting if len(chip.uid) == longest)


def user_area(chips: list[Chip], blocks: int) -> range:
    """Return the blocks that are safe to write, where the count is that of none of `chips`.

    Tags and callers count service blocks in different ways, so the smallest chip that has as many
    blocks sets the bounds. If none has, a maker may have a larger chip, but a product cannot grow.
    """
    by_size = sorted(chips, key=lambda chip: chip.blocks)
    products = [chip for chip in by_size if len(chip.uid) > len("E004") and not chip.unreadable]
    if not (fitting := [chip for chip in by_size if chip.blocks >= blocks] + products[-1:]):
        return range(blocks)
    return range(fitting[0].user_blocks.start, min(fitting[0].user_blocks.stop, blocks))


def ultralight_chips(uid: Uid) -> tuple[list[Chip], list[Chip]]:
    """Return the chips that a card is likely to be, and those that it must prove to be, in order."""
    fitting = [chip for chip in ULTRALIGHT if chip.fits_uid(bytes(uid))]
    # Another maker's larger user area would take in the service pages of this maker's own chips.
    safe = min((chip.user_blocks.stop for chip in fitting if chip.uid), default=inf)
    unlikely = [chip for chip in fitting if not chip.uid and chip.user_blocks.stop > safe]
    return [chip for chip in fitting if chip not in unlikely], unlikely
