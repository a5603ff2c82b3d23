"""An examination as text for people."""

import re
import textwrap
from collections.abc import Sequence

import click
from attrs import astuple

from rr_async.cli.output.printing import print_table, printable
from rr_async.diagnostics.doctor.findings import (
    Finding,
    LineReport,
    ReaderReport,
    Verdict,
    WorkTimes,
)
from rr_async.diagnostics.doctor.timings import REFERENCE
from rr_async.diagnostics.wording import counted

_WIDTH = 80
_MAX_TAGS_SHOWN = 8
_HEADINGS = ("Address", "Reader", "Model", "Version", "Tags", "Misses")
_DELAY_HEADINGS = ("Arrival", "Departure", "max_interval")
_WORK_HEADINGS = ("Address", "Command", "Read", "Scan", "Renew", "Each tag")
_COLOURS = {"holds": "green", "fails": "red", "not tried": None}


def show(general: Sequence[Finding], lines: Sequence[LineReport], *, assumptions: bool) -> None:
    for finding in general:
        _show_finding(finding)
    for line in lines:
        _show_line(line, assumptions)
    findings = [*general, *(finding for line in lines for finding in line.findings)]
    problems = sum(finding.is_problem for finding in findings)
    is_cut_short = any(finding.cause in ("interrupted", "unfinished") for finding in findings)
    count = counted(problems, "problem") if problems else "No problem"
    click.secho(f"{count} found{' so far' if is_cut_short else ''}.", bold=True)


def _show_line(line: LineReport, assumptions: bool) -> None:
    click.secho(printable(f"{line.name}: {line.url}" if line.name else line.url), bold=True)
    if line.exchanges:
        delay = (
            "" if line.link_delay is None else f" The link adds {_ms(line.link_delay)} ms to each."
        )
        click.echo(f"{line.errors} of {counted(line.exchanges, 'exchange')} went wrong.{delay}")
    if line.written is not None:
        click.echo(f"The write test changed block {line.written}, and put it back.")
    click.echo()
    if line.readers:
        _show_readers(line.readers)
    if assumptions and line.verdicts:
        _show_assumptions(line.verdicts)
    for finding in sorted(line.findings, key=lambda finding: not finding.is_problem):
        _show_finding(finding)


def _show_readers(readers: Sequence[ReaderReport]) -> None:
    rows: list[list[object]] = [
        [
            *(reader.address, reader.name, reader.model, reader.version, reader.tags),
            None if reader.miss_rate is None else f"{reader.miss_rate:.0%}",
            *(_seconds(reader.arrival), _seconds(reader.departure), _max_interval(reader)),
        ]
        for reader in readers
    ]
    headings = (*_HEADINGS, *_DELAY_HEADINGS)
    used = [at for at in range(len(headings)) if any(row[at] is not None for row in rows)]
    print_table([headings[at] for at in used], ([row[at] for at in used] for row in rows))
    if any(reader.arrival for reader in readers):
        click.echo("Arrival (mean) and departure (worst) are the monitor's predicted delays.")
    click.echo()
    _show_missed_tags(readers)
    if works := [(it.address, it.work) for it in readers if it.work != WorkTimes()]:
        click.echo("Each reader's own times, in ms:")
        timed = [*works, ("Reference", REFERENCE)]
        print_table(_WORK_HEADINGS, ([name, *map(_ms, astuple(work))] for name, work in timed))
        click.echo()


def _show_missed_tags(readers: Sequence[ReaderReport]) -> None:
    missed = [
        (reader.address, it) for reader in readers for it in reader.tag_misses if it.missed > 1
    ]
    missed.sort(key=lambda row: -row[1].missed / row[1].tries)
    if missed:
        click.echo("The tags that missed most often:")
        rows = ((address, *astuple(tag)) for address, tag in missed[:_MAX_TAGS_SHOWN])
        print_table(("Address", "UID", "Missed", "Tries"), rows)
        click.echo()


def _show_assumptions(verdicts: dict[str, Verdict]) -> None:
    click.echo("What the driver assumes of readers:")
    for statement, verdict in verdicts.items():
        outcome = click.style(f"{verdict.outcome:9}", fg=_COLOURS[verdict.outcome])
        click.echo(f"{outcome}  {_wrapped(statement, 11).lstrip()}")
        if verdict.outcome != "holds":
            click.echo(_wrapped(verdict.detail, 11))
    click.echo()


def _show_finding(finding: Finding) -> None:
    label, colour = ("Problem", "red") if finding.is_problem else ("Note", "yellow")
    place = "" if finding.address is None else f" at address {finding.address}"
    click.secho(f"{label}{place}: {finding.cause}", fg=colour, bold=True)
    for text in (finding.text, f"Remedy: {finding.remedy}"):
        click.echo(_wrapped(text, 2))
    if finding.setting is not None:
        table = "under [[bus]]" if finding.address is None else "in this reader's table"
        click.echo(f"  In the site file, {table}: {finding.setting}")
    click.echo()


def _wrapped(text: str, indent: int) -> str:
    """Paths and commands stay whole, to be copied."""
    glued = re.sub("`.*?`", lambda code: code[0].replace(" ", "\0"), printable(text))
    lines = textwrap.wrap(glued, _WIDTH - indent, break_long_words=False, break_on_hyphens=False)
    return textwrap.indent("\n".join(lines), " " * indent).replace("\0", " ")


def _ms(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds * 1000:.1f}"


def _seconds(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds:.2f} s"


def _max_interval(reader: ReaderReport) -> str | None:
    if reader.max_interval is None:
        return None
    verdict = {True: ", kept", False: ", not kept", None: ""}[reader.keeps_max_interval]
    return f"{reader.max_interval:g} s{verdict}"
