"""How often the doctor names a cause that is there, and how often one that is not."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from attrs import evolve

import rr_async as rr
from benchmarks.virtual import run_in_virtual_time
from rr_async.diagnostics.doctor.examination import Examination, ExaminationPlan
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.sim import Air, ClassicCard, Fault, SimLine, UltralightCard

SEEDS = range(100)
_MODELS = ("rr9001", "rr3036", "lite", "rr9001")


def _line(seed: int, air: Air, readers: int = 4, tags: int = 5) -> SimLine:
    line = SimLine(seed=seed, air=air)
    for index in range(readers):
        line.add_reader(index + 1, _MODELS[index % len(_MODELS)]).add_tags(tags)
    line.readers[1].add(ClassicCard("A1B2C3D4"))
    line.readers[1].add(UltralightCard("04A1B2C3D4E580", "ntag213"))
    return line


def _with_weak_tag(seed: int) -> SimLine:
    line = _line(seed, Air.GOOD)
    reader = line.readers[seed % 4]
    reader.remove(tag := reader.tags[0])
    reader.add(tag, miss_rate=0.3)
    return line


def _with_lost_commands(seed: int) -> SimLine:
    line = _line(seed, Air.GOOD)
    line.inject_randomly(0.1, [Fault.LOST_COMMAND])
    return line


CASES: dict[str, Callable[[int], SimLine]] = {
    "4 readers of 5 tags, good air": partial(_line, air=Air.GOOD),
    "the same, one tag misses 30%": _with_weak_tag,
    "the same, 10% of commands lost": _with_lost_commands,
    "typical air, but no marginal tag": partial(_line, air=evolve(Air.TYPICAL, marginal_share=0)),
    "typical air": partial(_line, air=Air.TYPICAL),
    "all tags miss 30%": partial(_line, air=Air(miss_rate=0.3)),
    "crosstalk": partial(_line, air=Air.CROSSTALK),
    "16 readers of 20 tags, good air": partial(_line, air=Air.GOOD, readers=16, tags=20),
    "the same, typical air": partial(_line, air=Air.TYPICAL, readers=16, tags=20),
    "the same, crosstalk": partial(_line, air=Air.CROSSTALK, readers=16, tags=20),
}


async def causes_found(line: SimLine) -> set[str]:
    readers = [ExpectedReader(reader.address) for reader in line.readers]
    examination = Examination(ExaminationPlan(new_bus=partial(rr.Bus, line.url), readers=readers))
    await examination.run()
    return {finding.cause for finding in examination.report.findings}


def run() -> Iterator[str]:
    logging.getLogger("rr_async").setLevel(logging.ERROR)
    yield f"Runs of {len(SEEDS)} in which each cause is named"
    for name, make_line in CASES.items():
        counts = Counter(
            cause for seed in SEEDS for cause in run_in_virtual_time(causes_found(make_line(seed)))
        )
        found = ", ".join(f"{cause} {count}" for cause, count in counts.most_common())
        yield f"{name}: {found or 'none'}"
