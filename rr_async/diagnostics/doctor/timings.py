"""Computes the link's delay, each reader's own times, and a forecast. No I/O."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from attrs import evolve

from rr_async.diagnostics.doctor.examined_reader import ExaminedReader
from rr_async.diagnostics.doctor.findings import Finding, LineReport, WorkTimes, sentence
from rr_async.line.settings import Timing
from rr_async.monitor.rules.forecast import Costs, Load, forecast
from rr_async.sim import Timing as SimTiming
from rr_async.wire.model import Model

_REFERENCE_TIMING = SimTiming()
REFERENCE = WorkTimes(
    reader_command=_REFERENCE_TIMING.reader_command,
    tag_command=_REFERENCE_TIMING.tag_command,
    scan=_REFERENCE_TIMING.scan,
    renew=_REFERENCE_TIMING.renew,
    per_tag=_REFERENCE_TIMING.per_tag,
)

# The bytes of each exchange that is timed, both ways.
_BYTES = {
    "command": 11,
    "read": 25,
    "refused read": 21,
    "missed read": 20,
    "empty scan": 11,
    "renewal": 12,
}
_STREAMED_TAG, _PACKED_TAG = 14, 9
# A busy host can cause delays below these.
_SLOW_LINK, _SLOW_READER = 0.006, 0.020
# The line's mean miss rate counts as so many tries of each reader.
_LINE_TRIES = 20
_ROUND_INTERVALS = (0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10)


def assess(devices: Sequence[ExaminedReader], timing: Timing, report: LineReport) -> None:
    timed = [device for device in devices if "command" in device.seconds]
    if not timed:
        return
    # A slow link and slow readers look alike, so assume that the quickest has the reference time.
    quickest = min(device.seconds["command"] for device in timed)
    link = max(quickest - _BYTES["command"] * timing.byte - _REFERENCE_TIMING.reader_command, 0.0)
    report.link_delay = link
    if link > _SLOW_LINK:
        text = f"The link, or every reader, adds {link * 1000:.0f} ms to each exchange."
        report.findings.append(Finding("slow_link", text))
    for device in timed:
        device.report.work = _work(device, link, timing.byte)
        if (lag := device.seconds["command"] - quickest) > _SLOW_READER:
            text = f"It takes {lag * 1000:.0f} ms longer to answer than the quickest reader."
            report.findings.append(Finding("slow_reader", text, device.address))


def _work(device: ExaminedReader, link: float, byte: float) -> WorkTimes:
    own = {
        name: max(seconds - link - _BYTES[name] * byte, 0.0)
        for name, seconds in device.seconds.items()
        if name in _BYTES
    }
    renew = per_tag = None
    if "renewal" in own and "empty scan" in own:
        renew = max(own["renewal"] - own["empty scan"], 0.0)
    if device.tags_in_full_scan and "empty scan" in own:
        per_tag = max(_per_tag(device) - _tag_bytes(device) * byte, 0.0)
    return WorkTimes(
        reader_command=own["command"],
        tag_command=own.get("read", own.get("missed read")),
        scan=own.get("empty scan"),
        renew=renew,
        per_tag=per_tag,
    )


def predict(devices: Sequence[ExaminedReader], timing: Timing) -> Iterator[Finding]:
    """Add the forecast to the reports, unless some reader's scans could not be timed."""
    if not all("empty scan" in device.seconds for device in devices):
        return
    loads = [
        Load(
            device.model,
            len(device.tags),
            _costs(device, timing),
            device.expected.options,
            _miss_rate(device, devices),
        )
        for device in devices
    ]
    for index, (device, delays) in enumerate(zip(devices, forecast(loads), strict=True)):
        report = device.report
        report.arrival, report.departure = delays.arrival, delays.departure
        if report.max_interval is not None:
            report.keeps_max_interval = delays.obstacle is None
        if delays.obstacle is not None:
            text = f"Its max_interval of {report.max_interval:g} s cannot be kept."
            remedy, setting = sentence(delays.obstacle), _interval_that_is_kept(loads, index)
            yield Finding("max_interval", text, device.address, remedy, setting)


def _miss_rate(device: ExaminedReader, devices: Sequence[ExaminedReader]) -> float:
    """A reader with few tries of its own, or none, is taken to be like the others."""
    rates = [it.report.miss_rate for it in devices if it.report.miss_rate is not None]
    mean = fmean(rates) if rates else 0.0
    tries = sum(tag.tries for tag in device.report.tag_misses)
    return ((device.report.miss_rate or 0.0) * tries + mean * _LINE_TRIES) / (tries + _LINE_TRIES)


def _interval_that_is_kept(loads: Sequence[Load], index: int) -> str | None:
    changed, load = list(loads), loads[index]
    for seconds in _ROUND_INTERVALS:
        changed[index] = load._replace(options=evolve(load.options, max_interval=seconds))
        if forecast(changed)[index].obstacle is None:
            return f"max_interval = {seconds:g}"
    return None


def _costs(device: ExaminedReader, timing: Timing) -> Costs:
    seconds, pause = device.seconds, timing.turnaround
    usual_tag = _REFERENCE_TIMING.per_tag + _tag_bytes(device) * timing.byte
    return Costs(
        look=seconds["empty scan"] + pause,
        ping=_ping(device, timing) + pause,
        renewal=_renewal(device) + pause,
        per_tag=_per_tag(device) if device.tags_in_full_scan else usual_tag,
    )


def _ping(device: ExaminedReader, timing: Timing) -> float:
    """The monitor asks for a block that the tag lacks, and the refusal is shorter than data."""
    seconds = device.seconds
    if "read" in seconds:
        return seconds["read"] - (_BYTES["read"] - _BYTES["refused read"]) * timing.byte
    return seconds.get("missed read", seconds["empty scan"])


def _renewal(device: ExaminedReader) -> float:
    """A Lite cannot be made to renew an empty field while it has tags."""
    return device.seconds.get("renewal", device.seconds["empty scan"] + _REFERENCE_TIMING.renew)


def _per_tag(device: ExaminedReader) -> float:
    return max(device.seconds["full scan"] - _renewal(device), 0.0) / device.tags_in_full_scan


def _tag_bytes(device: ExaminedReader) -> int:
    return _PACKED_TAG if device.model is Model.RR3036 else _STREAMED_TAG
