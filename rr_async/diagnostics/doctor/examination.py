"""Examines one line in steps. Each step gets a share of one minute."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from attrs import frozen

from rr_async.bus import Bus
from rr_async.commands.reader import ReaderInfo
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.doctor import reader_checks, symptoms, timings
from rr_async.diagnostics.doctor.assumptions import AssumptionTests
from rr_async.diagnostics.doctor.error_rate import ErrorRate
from rr_async.diagnostics.doctor.examined_reader import (
    ExaminedReader,
    ExpectedReader,
    finish_before_cancelling,
    with_retries,
)
from rr_async.diagnostics.doctor.findings import Finding, LineReport, ReaderReport, sentence
from rr_async.diagnostics.doctor.miss_rates import MissRates
from rr_async.diagnostics.doctor.polling import poll_readers
from rr_async.diagnostics.doctor.reader_search import ReaderSearch, diagnose_baudrate
from rr_async.diagnostics.doctor.traffic_log import TrafficLog, now
from rr_async.diagnostics.doctor.turnaround import TurnaroundTest
from rr_async.diagnostics.doctor.write_test import WriteTest
from rr_async.diagnostics.running import opened
from rr_async.diagnostics.wording import counted
from rr_async.errors import LinkError, RRError, SecondHostError, StatusError
from rr_async.line.capture.file import CaptureError
from rr_async.reader import handle_of
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

TIME_LIMIT = 55.0
_LISTEN_TIME = 1.2
_CLEANUP_TIME = 4.0


@frozen(kw_only=True)
class ExaminationPlan:
    """What to examine. With no `readers`, all that can be found."""

    new_bus: Callable[..., Bus]
    name: str | None = None
    readers: Sequence[ExpectedReader] = ()
    # The model of readers that are found and were not expected.
    model: Model | None = None
    # False if a site file has more readers on this line, whose load would change a forecast.
    has_all_readers: bool = True
    write_test: WriteTest | None = None
    record: Path | None = None


class Examination:
    def __init__(self, plan: ExaminationPlan) -> None:
        self._plan = plan
        self._bus = plan.new_bus(record=plan.record)
        self._line = handle_of(self._bus.reader(BROADCAST)).line
        self._log = TrafficLog(self._line.transceiver)
        self._turnaround = TurnaroundTest(self._log, self._line.timing)
        self._devices: list[ExaminedReader] = []
        self._checked: list[ExaminedReader] = []
        # These are reported only if no cause is found for them.
        self._failures: list[Finding] = []
        self._shared_addresses: set[int] = set()
        self.report = LineReport(plan.name, self._bus.url)
        self.progress = Search((), plan.name or "Trying addresses")
        self._add_finding = self.report.findings.append

    async def run(self) -> None:
        self._end = now() + TIME_LIMIT
        try:
            async with opened(self._bus):
                # Whatever was sent now would disturb the other host, or be lost.
                if occupied := await self._listen(_LISTEN_TIME):
                    self._add_finding(occupied)
                    return
                search_findings = await self._find_readers()
                # With too short a timeout, nothing else that is seen can be trusted.
                if self._devices and all(it.cause != "late_replies" for it in search_findings):
                    self.report.findings += search_findings
                    await self._examine_readers()
                    return
            await self._explain_silence(search_findings)
        except CaptureError:
            raise
        except SecondHostError:
            self._add_finding(
                Finding("second_host", "Answers keep coming that nobody here asked for.")
            )
        except LinkError as error:
            cause = "port_lost" if self._log.entries else "port"
            finding = Finding(cause, sentence(error.problem))
            self._add_finding(finding.with_remedy(error.hint) if cause == "port" else finding)
        finally:
            if symptoms.has_echo(self._log.entries):
                self._add_finding(Finding("echo", "The adapter echoes what is sent."))

    async def _listen(self, seconds: float) -> Finding | None:
        return symptoms.of_idle_line(await self._log.listen(seconds))

    def _time_left(self) -> float:
        return max(self._end - now(), 0)

    @asynccontextmanager
    async def _step(self, share: float) -> AsyncIterator[asyncio.Timeout]:
        """Limit a step to that share of the time that is left."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._time_left() * share) as limit:
                yield limit

    async def _find_readers(self) -> list[Finding]:
        expected = {reader.address: reader for reader in self._plan.readers}
        search = ReaderSearch(self._bus, self._log, self.progress, list(expected))
        with self._log.uncounted():
            async with self._step(0.6):
                await with_retries(self._bus.reader(BROADCAST), search.run)
        for address, info in sorted(search.found.items()):
            self._add_device(
                info, expected.get(address) or ExpectedReader(address, model=self._plan.model)
            )
        return list(search.findings(self._line.timing.timeout))

    def _add_device(self, info: ReaderInfo, expected: ExpectedReader) -> None:
        report = ReaderReport(
            address=info.address,
            name=expected.name,
            model=info.model,
            version="{}.{}".format(*info.version),
            max_interval=expected.options.max_interval,
        )
        self.report.readers.append(report)
        reader = self._bus.reader(info.address)
        self._devices.append(ExaminedReader(reader, self._log, expected, info, info.model, report))

    async def _explain_silence(self, search_findings: list[Finding]) -> None:
        is_heard = any(
            finding.cause not in ("no_answer", "unfinished") for finding in search_findings
        )
        baudrate = None
        if not is_heard:
            new_bus = partial(self._plan.new_bus, record=None)
            baudrate = await diagnose_baudrate(self._bus.url, self._line.settings.baudrate, new_bus)
        self.report.findings += [baudrate] if baudrate else search_findings
        if not self.report.has_problem:
            self._add_finding(
                Finding("no_answer", "No reader answers at any address that was tried.")
            )

    async def _examine_readers(self) -> None:
        self.progress.addresses = range(len(self._devices) + 2)
        self.progress.begin(self._plan.name or "Examining")
        try:
            async with self._step(0.8) as limit:
                await self._check_readers()
            if limit.expired():
                text = f"Time ran out after {self.progress.tried} of {len(self._devices)} readers."
                self._add_finding(Finding("unfinished", text))
            if self._checked and not self._has_endless_scan():
                await self._test_and_poll(self._checked)
                await self._look_for_duplicates()
        finally:
            try:
                await finish_before_cancelling(self._restore())
            finally:
                second_host = self._fill_report()
        if self._has_endless_scan():
            return
        has_problem = self.report.has_problem or self._failures
        if has_problem and (second_host := second_host or await self._listen(2 * _LISTEN_TIME)):
            # It began during the examination, and may have caused all other findings.
            kept = [it for it in self.report.findings if it.cause == "not_restored"]
            self.report.findings[:], self.report.verdicts = [second_host, *kept], {}
        else:
            await self._explain_silent_readers()
        if not self.report.has_problem:
            self.report.findings += self._failures

    async def _check_readers(self) -> None:
        for device in self._devices:
            try:
                if await with_retries(
                    device.reader, partial(reader_checks.has_slower_duplicate, device)
                ):
                    self._shared_addresses.add(device.address)
                else:
                    await self._check_reader(device)
                    self._checked.append(device)
            except RRError as error:
                text = f"It could not be examined: {error.command}: {error.problem}."
                finding = Finding("reader_error", text, device.address).with_remedy(error.hint)
                is_refusal = isinstance(error, StatusError)
                (self.report.findings if is_refusal else self._failures).append(finding)
            self._advance()
            if self._has_endless_scan():
                return

    async def _look_for_duplicates(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLEANUP_TIME):
                for device in self._devices:
                    if symptoms.is_garbled(device.address, self._log.entries):
                        with suppress(RRError):
                            if await reader_checks.has_duplicate_of_other_dialect(device):
                                self._shared_addresses.add(device.address)

    async def _check_reader(self, device: ExaminedReader) -> None:
        await self._turnaround.try_own_replies(device)
        await with_retries(device.reader, partial(reader_checks.identify_model, device))
        self._bus.reader(device.address, device.model)
        device.report.model = device.model
        self.report.findings += reader_checks.compare_with_expected(device)
        await with_retries(device.reader, partial(reader_checks.list_tags, device))
        await with_retries(device.reader, partial(reader_checks.time_exchanges, device))

    async def _test_and_poll(self, devices: list[ExaminedReader]) -> None:
        async with self._step(0.6):
            await self._turnaround.try_all_pairs(devices, seconds=self._time_left() * 0.2)
        if self._plan.write_test is not None:
            # No time limit may come between a write and restoring the block.
            await self._plan.write_test.run(devices, self.report)
        tests = AssumptionTests(devices)
        try:
            async with self._step(0.5):
                await tests.run(once_for_each_firmware=True)
            self._advance()
            # Each lost exchange costs a timeout, and finding their cause matters more than misses.
            loses_some = any(it.timed_out and it.is_counted for it in self._log.entries)
            async with self._step(0.75 if loses_some else 0.4):
                await poll_readers(devices, self._add_finding)
            if not self._has_endless_scan():
                await self._measure_misses(devices)
            async with self._step(1):
                await tests.run(once_for_each_firmware=False)
        finally:
            self.report.verdicts = tests.verdicts()
            self.report.findings += tests.findings()

    async def _measure_misses(self, devices: list[ExaminedReader]) -> None:
        rates = MissRates(devices)
        try:
            async with self._step(0.4):
                await rates.try_all_tags()
            async with self._step(0.8):
                await rates.try_weak_readers_alone()
            await self._open_fields_left_off()
            async with self._step(0.9):
                await rates.try_missed_tags()
        finally:
            rates.fill_reports()
            found = list(rates.findings())
            # A weak tag also has runs of misses, which the polling takes for fades.
            places = {it.address for it in found}
            self.report.findings[:] = [
                it
                for it in self.report.findings
                if it.cause not in ("fade", "missed_tag") or places.isdisjoint((it.address, None))
            ] + found

    async def _open_fields_left_off(self) -> None:
        for device in [it for it in self._devices if it.is_field_left_off]:
            with suppress(RRError):
                await with_retries(device.reader, device.reader.open_rf)

    async def _restore(self) -> None:
        """Leave each field as it was found, and each RR3036 as it is after power-on."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLEANUP_TIME):
                await self._open_fields_left_off()
                for device in sorted(self._devices, key=lambda it: not it.was_field_off):
                    if device.was_field_off or device.report.tags is not None:
                        with suppress(RRError):
                            await device.restore()

    def _fill_report(self) -> Finding | None:
        """Fill in the report, and return the signs of a second host, if there are any."""
        report, entries, timing = self.report, self._log.entries, self._line.timing
        report.findings += filter(None, [self._turnaround.finding])
        if endless := symptoms.endless_stream(entries):
            self._add_finding(symptoms.endless(endless.exchange.address))
            entries = entries[: entries.index(endless)]
        else:
            report.findings += filter(None, (device.bad_scan for device in self._devices))
        report.findings += (
            Finding("field_off", "Its field is off, so it sees no tags.", device.address)
            for device in self._devices
            if device.was_field_off
        )
        report.findings += (
            symptoms.field_left_off(it.address) for it in self._devices if it.is_field_left_off
        )
        report.findings += map(symptoms.shared, sorted(self._shared_addresses))
        rate = ErrorRate(
            entries, {it.address for it in self._devices} - self._shared_addresses, timing.timeout
        )
        report.exchanges, report.errors = rate.exchanges, rate.errors
        split = symptoms.of_split_frames(entries)
        # The search for readers may have found it too.
        report.findings[:] = [it for it in report.findings if it.cause != "split_frames"]
        report.findings += [split] if split else rate.findings()
        if losses := self._bus.stats.reconnects + (not self._bus.connected):
            self._add_finding(Finding("port_lost", f"The port was lost {counted(losses, 'time')}."))
        timings.assess(self._checked, timing, report)
        if self._plan.has_all_readers and self._checked == self._devices:
            report.findings += timings.predict(self._checked, timing)
        return rate.second_host()

    async def _explain_silent_readers(self) -> None:
        """Find out whether readers have failed, or the connection."""
        offline = [device for device in self._devices if not device.reader.online]
        answers = await asyncio.gather(*map(self._answers, offline))
        silent = [device for device, does in zip(offline, answers, strict=True) if not does]
        if not self._bus.connected:
            return
        if silent == self._devices:
            await self._bus.aclose()
            await self._bus.open(wait=True)
            if await self._answers(silent[0]):
                text = "The connection stayed up but carried nothing, until it was opened again."
                self._add_finding(Finding("stalled", text))
                return
        for device in silent:
            self._add_finding(Finding("went_silent", "It stopped answering.", device.address))

    async def _answers(self, device: ExaminedReader) -> bool:
        with suppress(RRError, TimeoutError):
            async with asyncio.timeout(_CLEANUP_TIME):
                return bool(await with_retries(device.reader, device.reader.info))
        return False

    def _has_endless_scan(self) -> bool:
        return symptoms.endless_stream(self._log.entries) is not None

    def _advance(self) -> None:
        self.progress.tried += 1
        self.progress.on_change()
