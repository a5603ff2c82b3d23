"""What an examination finds, as plain data."""

from collections.abc import Callable
from typing import Literal

from attrs import Factory, define, evolve, field, frozen

from rr_async.line.health.reader import CONVERTER_HINT

_WIRING = (
    "Use one twisted pair with a signal ground, in a chain with short stubs, and 120 ohms at its "
    "two ends only."
)
_SWITCH_ON = "Switch it on with `rr-async set --rf on`."

# The remedy of each cause. These make the doctor exit with 1.
PROBLEMS = {
    "site_file": "Correct the site file.",
    "port": "Check the URL.",
    "port_lost": "Check the adapter's cable and hub, or the network, and the system's log.",
    "stalled": "Replace the adapter or converter, or keep it from saving power.",
    "babble": "Unplug devices one at a time to find the sender. If the noise stays, add bias "
    "resistors at one place.",
    "second_host": "Stop the other program, such as a gateway, and run this again. Set the "
    "converter to take one client.",
    "baudrate": "Use that baud rate.",
    "no_answer": "Check the power, the address, and the A and B wires, which may be swapped.",
    "went_silent": "Check the reader's power supply and its connection.",
    "shared_address": "Connect them one at a time, and move one with `rr-async set --new-address`. "
    "If only one reader is there, check its wiring.",
    "reader_error": "Please attach the file that --report makes to an issue.",
    "wrong_model": "Name the model that it is.",
    "unsupported_option": "Leave the option out for this reader.",
    "turnaround": "Pause before each command.",
    "split_frames": "Wait longer for the rest of a frame, or shorten the converter's packing time.",
    "field_off": _SWITCH_ON,
    "damaged_replies": f"{_WIRING} {CONVERTER_HINT}",
    "cut_replies": "Check that the converter does not drop bytes or switch direction early, and "
    "the reader's power supply.",
    "unanswered": _WIRING,
    "lost_commands": f"Check that the adapter drives the line until its last byte. {_WIRING}",
    "lost_replies": "Check that the adapter stops sending at once, and that no other program, "
    "such as ModemManager, reads the port.",
    "late_replies": "Give the reader more time.",
    "held_replies": "Repair the network or the converter. Until then, wait longer for replies.",
    "foreign_frames": "Look for another host or device on this line, and take it off.",
    "endless_scan": "Cut the reader's power for a moment. If it comes back, replace the reader.",
    "faint_tag": "Move tags away from the edge of the field, from metal and from each other.",
    "missed_tag": "Move the tag or the antenna, so that it lies well inside the field.",
    "crosstalk": "Move the antennas at least three of their diameters apart, or shield them from "
    "each other.",
    "write_test": "Use a writable tag, alone and still, at a reader that is no Lite.",
    "not_restored": _SWITCH_ON,
    "assumption": "Please attach the file that --report makes to an issue.",
    "max_interval": "Allow a longer one, or give this reader a line of its own.",
}
# These are worth knowing, but nothing goes wrong because of them.
NOTES = {
    "look_alike": "Change it, unless it is meant.",
    "echo": "None is needed, as the bus drops the copy.",
    "stray_bytes": "None is needed. Bias resistors, at one place, end them.",
    "unasked_frames": "None is needed, as the bus skips them.",
    "slow_link": "On a USB adapter, set the latency timer to 1 ms. On a converter, shorten the "
    "packing time.",
    "slow_reader": "None is needed, as the predicted delays allow for it.",
    "harmless_assumption": "None is needed. Please attach the file of --report to an issue.",
    "fade": "None is needed if it was moved. If not, move it well inside the field.",
    "interrupted": "Run it again for the rest.",
    "unfinished": "Run it on fewer readers, with --address.",
}
_REMEDIES = PROBLEMS | NOTES


@frozen
class Finding:
    """`setting` is a line for the site file: in the reader's table if there is an `address`."""

    cause: str
    text: str
    address: int | None = None
    remedy: str = field(default=Factory(lambda self: _REMEDIES[self.cause], takes_self=True))
    setting: str | None = None

    @property
    def is_problem(self) -> bool:
        return self.cause in PROBLEMS

    def with_remedy(self, remedy: str) -> "Finding":
        """Return a copy with an error's own hint, if it has one."""
        return evolve(self, remedy=remedy or self.remedy)


AddFinding = Callable[[Finding], None]


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


@frozen
class Verdict:
    """The result for an assumption. If it was not tried, `detail` says what is needed."""

    outcome: Literal["holds", "fails", "not tried"]
    detail: str = ""


@frozen(kw_only=True)
class WorkTimes:
    """A reader's own seconds for each command, without wire and link. None if unknown."""

    reader_command: float | None = None
    tag_command: float | None = None
    scan: float | None = None
    renew: float | None = None
    per_tag: float | None = None


@frozen
class TagMisses:
    uid: str
    missed: int
    tries: int


@define(kw_only=True)
class ReaderReport:
    """`arrival` is the predicted mean delay, and `departure` the worst."""

    address: int
    name: str | None
    model: str
    version: str
    tags: int | None = None
    work: WorkTimes = WorkTimes()
    arrival: float | None = None
    departure: float | None = None
    max_interval: float | None = None
    keeps_max_interval: bool | None = None
    miss_rate: float | None = None
    tag_misses: list[TagMisses] = Factory(list)


@define
class LineReport:
    """It is filled in step by step, so an interrupted examination keeps its findings."""

    name: str | None
    url: str
    findings: list[Finding] = Factory(list)
    readers: list[ReaderReport] = Factory(list)
    verdicts: dict[str, Verdict] = Factory(dict)
    exchanges: int = 0
    errors: int = 0
    link_delay: float | None = None
    # The block that a write test changed and put back.
    written: int | None = None

    @property
    def has_problem(self) -> bool:
        return any(finding.is_problem for finding in self.findings)
