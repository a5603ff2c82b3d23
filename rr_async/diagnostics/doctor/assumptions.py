"""What the driver assumes of readers, as `docs/protocol.md` lists it, and how each is tried."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from rr_async.commands.status import is_listed
from rr_async.diagnostics.doctor import card_assumptions, reader_assumptions
from rr_async.diagnostics.doctor.examined_reader import ATTEMPTS, ExaminedReader, with_retries
from rr_async.diagnostics.doctor.findings import PROBLEMS, Finding, Verdict
from rr_async.diagnostics.wording import as_ranges
from rr_async.errors import RRError
from rr_async.wire.model import Model

_NO_URGENT_READER = "Do not set max_interval for any reader on this line."
_TAG_TO_READ = "an ISO15693 tag, at a reader that is no Lite"
_LONG_CARD = "an RR3036 with an Ultralight or NTAG"


class Assumption(NamedTuple):
    """`remedy` is None where the driver copes. `{model}` in `setting` is the reader's."""

    statement: str
    test: Callable[[ExaminedReader], Awaitable[Verdict | None]]
    needs: str
    remedy: str | None
    setting: str | None = None


ASSUMPTIONS = (
    Assumption(
        "Each dialect's GetInfo is harmless to the other",
        reader_assumptions.foreign_get_info,
        "a reader that answers",
        "Name the reader's model.",
        'model = "{model}"',
    ),
    Assumption(
        "WriteAddress is answered from the old address or the new",
        reader_assumptions.write_address,
        "--write-test",
        None,
    ),
    Assumption(
        "A status that no manual lists answers nothing, except `raw`",
        reader_assumptions.unlisted_status,
        "a reader that answers a read",
        "Keep this reader on a line of its own, as each such reply costs a whole timeout.",
    ),
    Assumption(
        "A full RR3036 frame of 16 tags may hide more",
        reader_assumptions.full_frame,
        "an RR3036 with 17 ISO15693 tags or more",
        "Keep to 16 tags at this reader.",
    ),
    Assumption(
        "A reader refuses too many blocks with status 03",
        reader_assumptions.long_read,
        "an ISO15693 tag with 28 blocks of 4 bytes, at a reader that is no Lite",
        "Read at most 12 blocks at a time.",
    ),
    Assumption(
        "ISO14443A UIDs travel in the card's own order",
        card_assumptions.uid_order,
        f"{_LONG_CARD}, or --write-test with a Classic",
        "Reverse this reader's card UIDs before you compare them with others.",
    ),
    Assumption(
        "Anticoll2 gives `88` and three bytes for a long UID, or refuses",
        card_assumptions.cascade_tag,
        _LONG_CARD,
        "Select such cards yourself, with Request and UltralightAnticoll.",
    ),
    Assumption(
        "UltralightAnticoll also selects",
        card_assumptions.long_anticoll_selects,
        _LONG_CARD,
        "Use only the UIDs of such cards at this reader.",
    ),
    Assumption(
        "CloseRf then OpenRf restarts every card",
        card_assumptions.field_restarts_cards,
        "an RR3036 with an ISO14443A card",
        "Present one card at a time, and use `card()` in place of `cards()`.",
    ),
    Assumption(
        "The reader waits out an SRI tag's write time",
        card_assumptions.sri_write_time,
        "--write-test with an SRI tag at an RR3036",
        None,
    ),
    Assumption(
        "An RR3036 takes SetMode for ISO15693, and a State F0 reader refuses it with 02",
        reader_assumptions.set_mode_tells_dialect,
        "a reader that reports ISO14443 among its protocols",
        "Name the reader's model.",
        'model = "{model}"',
    ),
    Assumption(
        "A Transparent answer may exceed `response_length`, up to 100 bytes",
        card_assumptions.long_transparent_answer,
        "an RR3036 with an ISO14443-4 type B card",
        None,
    ),
    Assumption(
        "A tag that a scan has heard stays Quiet",
        reader_assumptions.stays_quiet,
        "an ISO15693 tag",
        "Keep few tags at this reader, as each of the monitor's looks hears them all.",
    ),
    Assumption(
        "A Quiet tag answers reads",
        reader_assumptions.quiet_answers,
        _TAG_TO_READ,
        "Use other tags, or send ResetToReady before each read.",
    ),
    Assumption(
        "A scan that finds nothing ends early",
        reader_assumptions.empty_scan,
        "a reader whose scans end",
        "Shorten its scan time with `rr-async set --scan-time 0.3`.",
    ),
    Assumption(
        "A single Inventory sends its tag Quiet",
        reader_assumptions.inventory_silences,
        _TAG_TO_READ,
        _NO_URGENT_READER,
    ),
    Assumption(
        "CloseRf then OpenRf wakes Quiet tags",
        reader_assumptions.field_wakes_tags,
        "an ISO15693 tag",
        _NO_URGENT_READER,
    ),
    Assumption(
        "A tag's refusal of a read comes as status 0F",
        reader_assumptions.tag_refusal,
        _TAG_TO_READ,
        None,
    ),
    Assumption(
        "ResetToReady to all tags wakes Quiet ones",
        reader_assumptions.reset_wakes_all,
        _TAG_TO_READ,
        "Keep this antenna so far from others that no tag lies in two fields.",
    ),
    Assumption(
        "A halted card ignores a Request for idle cards",
        card_assumptions.halted_card_is_silent,
        "an RR3036 with a card whose UID has 4 bytes",
        "Present one card at a time.",
    ),
)


class AssumptionTests:
    def __init__(self, devices: Sequence[ExaminedReader]) -> None:
        self._devices = devices
        self._results: dict[Assumption, dict[ExaminedReader, Verdict | None]] = {
            assumption: {} for assumption in ASSUMPTIONS
        }
        self._disturbed: set[Assumption] = set()

    async def run(self, *, once_for_each_firmware: bool) -> None:
        """Run the tests that are left."""
        for device in self._devices:
            for assumption, results in self._results.items():
                is_settled = once_for_each_firmware and any(
                    verdict and other.firmware == device.firmware
                    for other, verdict in results.items()
                )
                if device not in results and not is_settled:
                    results[device] = await self._try(assumption, device)

    async def _try(self, assumption: Assumption, device: ExaminedReader) -> Verdict | None:
        needs_cards = assumption.test.__module__ == card_assumptions.__name__
        if needs_cards and device.model is not Model.RR3036:
            return None
        first = len(device.log.entries)
        # A lost byte or a moving tag can make a test fail once, but not every time.
        for _ in range(ATTEMPTS):
            try:
                verdict = await with_retries(device.reader, partial(assumption.test, device))
            except RRError:
                self._disturbed.add(assumption)
                return None
            if verdict is None or verdict.outcome == "holds":
                return verdict
        # Late replies can fail it every time, as some tests conclude from silence.
        unasked = (it for entry in device.log.entries[first:] for it in entry.of_kind("unasked"))
        if any(is_listed(chunk.reply.status) for chunk in unasked):
            self._disturbed.add(assumption)
            return None
        return verdict

    def verdicts(self) -> dict[str, Verdict]:
        return {assumption.statement: self._verdict(assumption) for assumption in ASSUMPTIONS}

    def _verdict(self, assumption: Assumption) -> Verdict:
        results = self._results[assumption]
        for outcome in ("fails", "holds"):
            those = {it.address: v for it, v in results.items() if v and v.outcome == outcome}
            if those:
                first = those[min(those)]
                place = f"at address {as_ranges(those)}"
                return Verdict(first.outcome, ": ".join(filter(None, (place, first.detail))))
        if assumption in self._disturbed:
            return Verdict("not tried", "needs a line with fewer errors")
        if len(results) < len(self._devices):
            return Verdict("not tried", "needs more time, so give fewer addresses")
        return Verdict("not tried", f"needs {assumption.needs}")

    def findings(self) -> Iterator[Finding]:
        for assumption, results in self._results.items():
            for device, verdict in results.items():
                if verdict is None or verdict.outcome != "fails":
                    continue
                text = f'"{assumption.statement}" is wrong here: {verdict.detail}.'
                setting = assumption.setting and assumption.setting.format(model=device.model)
                is_fixed = setting is not None and device.expected.model is device.model
                if assumption.remedy is None or is_fixed:
                    yield Finding("harmless_assumption", text, device.address)
                else:
                    remedy = f"{assumption.remedy} {PROBLEMS['assumption']}"
                    yield Finding("assumption", text, device.address, remedy, setting)
