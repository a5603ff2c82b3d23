"""From measured exchanges to the link's delay, each reader's own times, and a forecast. No I/O."""

from collections.abc import Iterator, Sequence

from attrs import evolve

from rr_async.diagnostics.doctor.findings import Finding, LineReport, Work, sentence
from rr_async.diagnostics.doctor.subject import Subject
from rr_async.line.settings import Timing
from rr_async.monitor.forecast import Costs, Load, forecast
from rr_async.sim import Timing as SimTiming
from rr_async.wire.model import Model

_USUAL = SimTiming()
REFERENCE = Work(
    reader_command=_USUAL.reader_command,
    tag_command=_USUAL.tag_command,
    scan=_USUAL.scan,
    renew=_USUAL.renew,
    per_tag=_USUAL.per_tag,
)

# The bytes of each exchange that is timed, both ways.
_BYTES = {"command": 11, "read": 25, "missed read": 20, "look": 11, "renewal": 12}
_STREAMED_TAG, _PACKED_TAG = 14, 9
# Less than this is a busy host's doing.
_SLOW_LINK, _SLOW_READER = 0.006, 0.020
_ROUND_INTERVALS = (0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10)


def assess(subjects: Sequence[Subject], timing: Timing, report: LineReport) -> None:
    timed = [subject for subject in subjects if "command" in subject.seconds]
    if not timed:
        return
    # No host can tell the link from the reader, so the quickest is taken to be a reference reader.
    quickest = min(subject.seconds["command"] for subject in timed)
    link = max(quickest - _BYTES["command"] * timing.byte - _USUAL.reader_command, 0.0)
    report.link_delay = link
    if link > _SLOW_LINK:
        text = f"The link, or every reader, adds {link * 1000:.0f} ms to each exchange."
        report.findings.append(Finding("slow_link", text))
    for subject in timed:
        subject.report.work = _work(subject, link, timing.byte)
        if (lag := subject.seconds["command"] - quickest) > _SLOW_READER:
            text = f"It takes {lag * 1000:.0f} ms longer to answer than the quickest reader."
            report.findings.append(Finding("slow_reader", text, subject.address))


def _work(subject: Subject, link: float, byte: float) -> Work:
    own = {
        name: max(seconds - link - _BYTES[name] * byte, 0.0)
        for name, seconds in subject.seconds.items()
        if name in _BYTES
    }
    renew = per_tag = None
    if "renewal" in own and "look" in own:
        renew = max(own["renewal"] - own["look"], 0.0)
    if subject.tags and "look" in own:
        per_tag = max(_per_tag(subject) - _tag_bytes(subject) * byte, 0.0)
    return Work(
        reader_command=own["command"],
        tag_command=own.get("read", own.get("missed read")),
        scan=own.get("look"),
        renew=renew,
        per_tag=per_tag,
    )


def predict(subjects: Sequence[Subject], timing: Timing) -> Iterator[Finding]:
    """Where a reader's scans could not be timed, nothing can be said of its whole line."""
    if not all("look" in subject.seconds for subject in subjects):
        return
    loads = [
        Load(subject.model, len(subject.tags), _costs(subject, timing), subject.wanted.options)
        for subject in subjects
    ]
    for index, (subject, outlook) in enumerate(zip(subjects, forecast(loads), strict=True)):
        report = subject.report
        report.arrival, report.departure = outlook.arrival, outlook.departure
        if report.max_interval is not None:
            report.keeps_max_interval = outlook.obstacle is None
        if outlook.obstacle is not None:
            text = f"Its max_interval of {report.max_interval:g} s cannot be kept."
            remedy, setting = sentence(outlook.obstacle), _interval_that_is_kept(loads, index)
            yield Finding("max_interval", text, subject.address, remedy, setting)


def _interval_that_is_kept(loads: Sequence[Load], index: int) -> str | None:
    changed, load = list(loads), loads[index]
    for seconds in _ROUND_INTERVALS:
        changed[index] = load._replace(options=evolve(load.options, max_interval=seconds))
        if forecast(changed)[index].obstacle is None:
            return f"max_interval = {seconds:g}"
    return None


def _costs(subject: Subject, timing: Timing) -> Costs:
    seconds, pause = subject.seconds, timing.turnaround
    usual_tag = _USUAL.per_tag + _tag_bytes(subject) * timing.byte
    return Costs(
        look=seconds["look"] + pause,
        read=seconds.get("read", seconds.get("missed read", seconds["look"])) + pause,
        renewal=_renewal(subject) + pause,
        per_tag=_per_tag(subject) if subject.tags else usual_tag,
    )


def _renewal(subject: Subject) -> float:
    """A Lite cannot be made to renew an empty field while it has tags."""
    return subject.seconds.get("renewal", subject.seconds["look"] + _USUAL.renew)


def _per_tag(subject: Subject) -> float:
    return max(subject.seconds["sweep"] - _renewal(subject), 0.0) / len(subject.tags)


def _tag_bytes(subject: Subject) -> int:
    return _PACKED_TAG if subject.model is Model.RR3036 else _STREAMED_TAG
