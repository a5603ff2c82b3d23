"""Examine simulated lines in virtual time."""

import copy
from functools import partial

import rr_async as rr
from rr_async.diagnostics.doctor.examination import Examination, ExaminationPlan
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.diagnostics.doctor.write_test import WriteTest
from rr_async.sim import ClassicCard, SimLine, SriTag, TypeBCard, UltralightCard
from tests.support import now

SRI = "D0021C0000003003"


def line_of(*models, tags=3, seed=0, **options):
    """Make a line with a reader of each model, from address 1 on."""
    line = SimLine(seed=seed)
    for address, model in enumerate(models, 1):
        line.add_reader(address, model, **options).add_tags(tags)
    return line


def add_cards(reader):
    reader.add(ClassicCard("A1B2C3D4"))
    reader.add(UltralightCard("04A1B2C3D4E580", "ntag213"))
    reader.add(TypeBCard("B1B2B3B4"))
    reader.add(SriTag(SRI))


async def examine(line, readers=None, *, write_test=None, **bus_options):
    """Expect the line's own addresses, unless `readers` are given. With none, search."""
    if readers is None:
        readers = [
            ExpectedReader(address) for address in sorted({it.address for it in line.readers})
        ]
    plan = ExaminationPlan(
        new_bus=partial(rr.Bus, line.url, **bus_options),
        readers=readers,
        write_test=write_test and WriteTest(rr.Uid(write_test)),
    )
    examination, started = Examination(plan), now()
    await examination.run()
    assert now() - started < 70
    return examination.report


def causes(report):
    return {finding.cause for finding in report.findings}


def finding(report, cause):
    (found,) = (each for each in report.findings if each.cause == cause)
    return found


def stored(line):
    """All that the doctor must leave as it was."""
    return copy.deepcopy(
        [
            (
                it.address,
                it.scan_time,
                it.relay,
                it.outputs,
                it.rf_on,
                it.mode,
                list(map(vars, it.tags)),
            )
            for it in line.readers
        ]
    )
