"""Examine all lines of a URL or a site file at once, and print the findings."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from attrs import evolve

from rr_async.bus import Bus
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from rr_async.cli.output import doctor_report
from rr_async.cli.output.printing import note, print_json_lines
from rr_async.cli.output.progress import progress_bars
from rr_async.cli.recording import capture_paths
from rr_async.cli.target import NO_ADDRESS, Target
from rr_async.diagnostics.doctor.examination import Examination, ExaminationPlan
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.diagnostics.doctor.json_report import NOTICE, records, save_report
from rr_async.diagnostics.doctor.write_test import WriteTest
from rr_async.diagnostics.running import at_once
from rr_async.errors import RRError
from rr_async.monitor.hooks import entry_of
from rr_async.service.config.site_file import read_site_file
from rr_async.wire.uid import Uid


def examine_and_print(
    target: Target,
    addresses: Sequence[int],
    *,
    as_json: bool,
    assumptions: bool,
    report: Path | None,
    uid: Uid | None,
) -> bool:
    """Return whether no problem was found."""
    general: list[Finding] = []
    plans = list(_plans(target, addresses, general))
    write_test = None if uid is None else WriteTest(uid)
    with tempfile.TemporaryDirectory(prefix="rr-doctor-") as folder:
        record = target.record or (report and Path(folder, "capture.jsonl"))
        captures = capture_paths(record, len(plans))
        examinations = [
            Examination(evolve(plan, write_test=write_test, record=capture))
            for plan, capture in zip(plans, captures, strict=True)
        ]

        async def main() -> None:
            async with progress_bars([each.progress for each in examinations], trace=target.trace):
                await at_once(each.run() for each in examinations)

        interruption = None
        try:
            run(main, trace=target.trace)
        except Interrupted as error:
            interruption = error
            general.append(Finding("interrupted", "The examination was stopped before its end."))
        if write_test and not (write_test.found_tag or interruption):
            text = (
                f"The tag {uid} was not found at a reader that can write, so nothing was written."
            )
            general.append(Finding("write_test", text))
        lines = [each.report for each in examinations]
        found = list(records(general, lines))
        if as_json:
            print_json_lines(found)
        else:
            doctor_report.show(general, lines, assumptions=assumptions)
        if report:
            save_report(report, found, [path for path in captures if path])
            note(f"Saved {report}. {NOTICE}")
    if interruption:
        raise interruption
    return all(record["kind"] != "problem" for record in found)


def _plans(
    target: Target, addresses: Sequence[int], findings: list[Finding]
) -> Iterator[ExaminationPlan]:
    if target.site_file is None:
        named = () if addresses == NO_ADDRESS else addresses
        readers = [ExpectedReader(address, model=target.model) for address in named]
        yield ExaminationPlan(new_bus=target.new_bus, readers=readers, model=target.model)
        return
    try:
        site, entry = target.site, read_site_file(target.site_file)
    except RRError as error:
        findings.append(Finding("site_file", f"{error.problem}.").with_remedy(error.hint))
        return
    findings += (Finding("look_alike", f"In the site file, {text}") for text in entry.warnings())
    chosen = target.choose(site, addresses)
    for bus in entry.bus:
        readers = [
            ExpectedReader(it.address, it.name, it.model, followed.options)
            for it in bus.readers
            if it.name in chosen and (followed := entry_of(site.monitor, chosen[it.name]))
        ]
        if readers:
            yield ExaminationPlan(
                new_bus=partial(Bus, **bus.options()),
                name=bus.name,
                readers=readers,
                has_all_readers=len(readers) == len(bus.readers),
            )
