"""How long simulated things take."""

from typing import ClassVar

import attrs

from rr_async.checks import check_int, check_seconds


@attrs.frozen(kw_only=True)
class Timing:
    """Durations in seconds. The defaults are the reference line; `Timing.INSTANT` has no delays."""

    INSTANT: ClassVar["Timing"]
    """Every reply comes at once, for tests that do not care about time."""

    bits_per_byte: int = 10
    """With the start and stop bits. 0 makes the wire take no time."""
    reader_command: float = 0.002
    """The work on a command about the reader itself, or on a refusal."""
    tag_command: float = 0.005
    """The work on a command to a tag or card."""
    scan: float = 0.010
    """The work on any inventory, even one that finds nothing."""
    renew: float = 0.010
    """What cycling the field adds to a renewed scan."""
    per_tag: float = 0.015
    """What each tag found adds to an inventory."""
    waits: bool = True
    """Whether scan time, LED and beep patterns, and a card's timeout take their time."""

    def __attrs_post_init__(self) -> None:
        check_int("bits_per_byte", self.bits_per_byte, 0, 100)
        for name in ("reader_command", "tag_command", "scan", "renew", "per_tag"):
            check_seconds(name, getattr(self, name))


Timing.INSTANT = Timing(
    bits_per_byte=0, reader_command=0, tag_command=0, scan=0, renew=0, per_tag=0, waits=False
)
