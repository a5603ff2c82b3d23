"""The examination of one line, step by step, each within its share of a minute."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from attrs import frozen

from rr_async.bus import Bus
from rr_async.commands.reader import ReaderInfo
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.doctor import survey, symptoms, timings
from rr_async.diagnostics.doctor.assumptions import Trials
from rr_async.diagnostics.doctor.error_rate import ErrorRate
from rr_async.diagnostics.doctor.exercise import exercise
from rr_async.diagnostics.doctor.findings import Finding, LineReport, ReaderReport, sentence
from rr_async.diagnostics.doctor.roll_call import RollCall, diagnose_baudrate
from rr_async.diagnostics.doctor.subject import Subject, Wanted, persist, to_its_end
from rr_async.diagnostics.doctor.witness import Witness, now
from rr_async.diagnostics.doctor.write_test import WriteTest
from rr_async.diagnostics.running import opened
from rr_async.diagnostics.wording import counted
from rr_async.errors import LinkError, RRError, SecondHostError, StatusError
from rr_async.line.capture.file import CaptureError
from rr_async.reader import handle_of
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

SECONDS = 55.0
_LISTENING = 1.2
_LAST_CALL = 4.0


@frozen(kw_only=True)
class Order:
    """What to examine. With no `readers`, all that can be found."""

    new_bus: Callable[..., Bus]
    name: str | None = None
    readers: Sequence[Wanted] = ()
    # What goes for the readers that are found.
    model: Model | None = None
    # False if a site file has more readers on this line, whose load would change a forecast.
    is_whole: bool = True
    write_test: WriteTest | None = None
    record: Path | None = None


class Examination:
    def __init__(self, order: Order) -> None:
        self._order = order
        self._bus = order.new_bus(record=order.record)
        self._line = handle_of(self._bus.reader(BROADCAST)).line
        self._witness = Witness(self._line.transceiver)
        self._subjects: list[Subject] = []
        self._surveyed: list[Subject] = []
        # These are told only if no cause is found for them.
        self._failures: list[Finding] = []
        self._twins: set[int] = set()
        self.report = LineReport(order.name, self._bus.url)
        self.progress = Search((), order.name or "Trying addresses")
        self._tell = self.report.findings.append

    async def run(self) -> None:
        self._end = now() + SECONDS
        try:
            async with opened(self._bus):
                # Whatever was sent now would disturb the other host, or be drowned.
                if occupied := await self._listen(_LISTENING):
                    self._tell(occupied)
                    return
                absences = await self._call_roll()
                # With too short a timeout, nothing else that is seen can be trusted.
                if self._subjects and all(it.cause != "late_replies" for it in absences):
                    self.report.findings += absences
                    await self._examine_readers()
                    return
            await self._explain_silence(absences)
        except CaptureError:
            raise
        except SecondHostError:
            self._tell(Finding("second_host", "Answers keep coming that nobody here asked for."))
        except LinkError as error:
            cause = "port_lost" if self._witness.turns else "port"
            finding = Finding(cause, sentence(error.problem))
            self._tell(finding.with_remedy(error.hint) if cause == "port" else finding)
        finally:
            if symptoms.has_echo(self._witness.turns):
                self._tell(Finding("echo", "The adapter gives back what is sent."))

    async def _listen(self, seconds: float) -> Finding | None:
        return symptoms.of_idle_line(await self._witness.listen(seconds))

    @asynccontextmanager
    async def _step(self, share: float) -> AsyncIterator[asyncio.Timeout]:
        """Give a step that share of the time that is left."""
        with suppress(TimeoutError):
            async with asyncio.timeout(max(self._end - now(), 0) * share) as limit:
                yield limit

    async def _call_roll(self) -> list[Finding]:
        wanted = {reader.address: reader for reader in self._order.readers}
        roll = RollCall(self._bus, self._witness, self.progress, list(wanted))
        with self._witness.aside():
            async with self._step(0.6):
                await persist(self._bus.reader(BROADCAST), roll.run)
        for address, info in sorted(roll.found.items()):
            self._admit(info, wanted.get(address) or Wanted(address, model=self._order.model))
        return list(roll.findings(self._line.timing.timeout))

    def _admit(self, info: ReaderInfo, wanted: Wanted) -> None:
        report = ReaderReport(
            address=info.address,
            name=wanted.name,
            model=info.model,
            version="{}.{}".format(*info.version),
            max_interval=wanted.options.max_interval,
        )
        self.report.readers.append(report)
        reader = self._bus.reader(info.address)
        self._subjects.append(Subject(reader, self._witness, wanted, info, info.model, report))

    async def _explain_silence(self, absences: list[Finding]) -> None:
        is_heard = any(finding.cause not in ("no_answer", "unfinished") for finding in absences)
        baudrate = None
        if not is_heard:
            new_bus = partial(self._order.new_bus, record=None)
            baudrate = await diagnose_baudrate(self._bus.url, self._line.settings.baudrate, new_bus)
        self.report.findings += [baudrate] if baudrate else absences
        if not self.report.has_problem:
            self._tell(Finding("no_answer", "No reader answers at any address that was tried."))

    async def _examine_readers(self) -> None:
        self.progress.addresses = range(len(self._subjects) + 2)
        self.progress.begin(self._order.name or "Examining")
        try:
            async with self._step(0.8) as limit:
                await self._survey()
            if limit.expired():
                text = f"Time ran out after {self.progress.tried} of {len(self._subjects)} readers."
                self._tell(Finding("unfinished", text))
            if self._surveyed and not self._is_jammed():
                await self._try_and_exercise(self._surveyed)
                await self._look_for_foreign_twins()
        finally:
            try:
                await to_its_end(self._put_back())
            finally:
                intruder = self._judge()
        if self._is_jammed():
            return
        is_troubled = self.report.has_problem or self._failures
        if is_troubled and (intruder := intruder or await self._listen(2 * _LISTENING)):
            # It began meanwhile, and all else that was found may be its doing.
            kept = [it for it in self.report.findings if it.cause == "not_restored"]
            self.report.findings[:], self.report.verdicts = [intruder, *kept], {}
        else:
            await self._account_for_silent_readers()
        if not self.report.has_problem:
            self.report.findings += self._failures

    async def _survey(self) -> None:
        for subject in self._subjects:
            try:
                if await persist(subject.reader, partial(survey.has_slower_twin, subject)):
                    self._twins.add(subject.address)
                else:
                    await self._survey_one(subject)
                    self._surveyed.append(subject)
            except RRError as error:
                text = f"It could not be examined: {error.command}: {error.problem}."
                finding = Finding("reader_error", text, subject.address).with_remedy(error.hint)
                is_refusal = isinstance(error, StatusError)
                (self.report.findings if is_refusal else self._failures).append(finding)
            self._advance()
            if self._is_jammed():
                return

    async def _look_for_foreign_twins(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CALL):
                for subject in self._subjects:
                    if symptoms.is_garbled(subject.address, self._witness.turns):
                        with suppress(RRError):
                            if await survey.has_foreign_twin(subject):
                                self._twins.add(subject.address)

    async def _survey_one(self, subject: Subject) -> None:
        await self._allow_for_turnaround(subject)
        await persist(subject.reader, partial(survey.prove_model, subject))
        self._bus.reader(subject.address, subject.model)
        subject.report.model = subject.model
        self.report.findings += survey.check_wishes(subject)
        await persist(subject.reader, partial(survey.take_stock, subject))
        await persist(subject.reader, partial(survey.time_exchanges, subject))

    async def _allow_for_turnaround(self, subject: Subject) -> None:
        if pause := await persist(subject.reader, partial(survey.needed_pause, subject)):
            # Without it, all that follows would be lost too.
            self._line.timing.turnaround = pause = max(pause, self._line.timing.turnaround)
            text = f"Reader {subject.address} misses a command that follows its reply at once."
            self._tell(Finding("turnaround", text, setting=f"turnaround = {pause:g}"))
            await asyncio.sleep(pause)

    async def _try_and_exercise(self, subjects: list[Subject]) -> None:
        if self._order.write_test is not None:
            # No time limit may come between a write and its undoing.
            await self._order.write_test.run(subjects, self.report)
        trials = Trials(subjects)
        try:
            async with self._step(0.5):
                await trials.run(once_for_each_firmware=True)
            self._advance()
            async with self._step(0.75):
                await exercise(subjects, self._tell)
            async with self._step(1):
                await trials.run(once_for_each_firmware=False)
        finally:
            self.report.verdicts = trials.verdicts()
            self.report.findings += trials.findings()

    async def _put_back(self) -> None:
        """Leave each field as it was found, and each RR3036 as it is after power-on."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CALL):
                for subject in [it for it in self._subjects if it.is_left_dark]:
                    with suppress(RRError):
                        await persist(subject.reader, subject.reader.open_rf)
                for subject in sorted(self._subjects, key=lambda it: not it.was_field_off):
                    if subject.was_field_off or subject.report.tags is not None:
                        with suppress(RRError):
                            await subject.put_back()

    def _judge(self) -> Finding | None:
        """Fill in the report, and give the signs of a second host, if there are any."""
        report, turns, timing = self.report, self._witness.turns, self._line.timing
        if jam := symptoms.endless_stream(turns):
            self._tell(symptoms.endless(jam.exchange.address))
            turns = turns[: turns.index(jam)]
        else:
            report.findings += filter(None, (subject.bad_scan for subject in self._subjects))
        report.findings += (
            Finding("field_off", "Its field is off, so it sees no tags.", subject.address)
            for subject in self._subjects
            if subject.was_field_off
        )
        report.findings += (symptoms.dark(it.address) for it in self._subjects if it.is_left_dark)
        report.findings += map(symptoms.shared, sorted(self._twins))
        rate = ErrorRate(turns, {it.address for it in self._subjects} - self._twins, timing.timeout)
        report.exchanges, report.errors = rate.exchanges, rate.errors
        split = symptoms.of_split_frames(turns)
        # The roll call may have found it too.
        report.findings[:] = [it for it in report.findings if it.cause != "split_frames"]
        report.findings += [split] if split else rate.findings()
        if losses := self._bus.stats.reconnects + (not self._bus.connected):
            self._tell(Finding("port_lost", f"The port was lost {counted(losses, 'time')}."))
        timings.assess(self._surveyed, timing, report)
        if self._order.is_whole and self._surveyed == self._subjects:
            report.findings += timings.predict(self._surveyed, timing)
        return rate.second_host()

    async def _account_for_silent_readers(self) -> None:
        """Tell readers that have failed from a connection that has."""
        doubtful = [subject for subject in self._subjects if not subject.reader.online]
        answers = await asyncio.gather(*map(self._answers, doubtful))
        silent = [subject for subject, does in zip(doubtful, answers, strict=True) if not does]
        if not self._bus.connected:
            return
        if silent == self._subjects:
            await self._bus.aclose()
            await self._bus.open(wait=True)
            if await self._answers(silent[0]):
                text = "The connection stayed up but carried nothing, until it was opened again."
                self._tell(Finding("stalled", text))
                return
        for subject in silent:
            self._tell(Finding("went_silent", "It stopped answering.", subject.address))

    async def _answers(self, subject: Subject) -> bool:
        with suppress(RRError, TimeoutError):
            async with asyncio.timeout(_LAST_CALL):
                return bool(await persist(subject.reader, subject.reader.info))
        return False

    def _is_jammed(self) -> bool:
        return symptoms.endless_stream(self._witness.turns) is not None

    def _advance(self) -> None:
        self.progress.tried += 1
        self.progress.on_change()
