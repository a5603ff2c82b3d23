"""An examination as JSON, and the file for a bug report."""

import json
import os
import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from attrs import asdict

from rr_async.diagnostics.doctor.findings import Finding, LineReport
from rr_async.diagnostics.doctor.timings import REFERENCE
from rr_async.diagnostics.files import replace_file

Record = dict[str, object]

NOTICE = "This file holds the UIDs of the tags at hand, and some of their data."
_MAX_LINE_READ = 4096
_PACKAGES = ("rr-async", "pyserial", "pyserial-asyncio", "serialx")


def records(general: Sequence[Finding], lines: Sequence[LineReport]) -> Iterator[Record]:
    yield from (_of_finding(finding, None) for finding in general)
    for line in lines:
        counts = {"exchanges": line.exchanges, "errors": line.errors, "written": line.written}
        times = {"link_delay": line.link_delay, "reference": asdict(REFERENCE)}
        yield {"kind": "line", "bus": line.name, "url": line.url, **counts, **times}
        for reader in line.readers:
            yield {"kind": "reader", "bus": line.name, **asdict(reader)}
        for statement, verdict in line.verdicts.items():
            yield {
                "kind": "assumption",
                "bus": line.name,
                "statement": statement,
                **asdict(verdict),
            }
        yield from (_of_finding(finding, line.name) for finding in line.findings)


def _of_finding(finding: Finding, bus: str | None) -> Record:
    return {"kind": "problem" if finding.is_problem else "note", "bus": bus, **asdict(finding)}


def check_destination(path: Path) -> None:
    """Refuse, before the minute is spent, to write where that would fail or destroy something."""
    if not os.access(path.absolute().parent, os.W_OK | os.X_OK):
        raise ValueError(f"{path} cannot be written, as its folder is missing or forbidden")
    if path.exists() and not (path.is_file() and _may_be_replaced(path)):
        raise ValueError(f"{path} exists and is no report, so it is left as it is: choose another")


def _may_be_replaced(path: Path) -> bool:
    with path.open("rb") as file:
        start = [file.readline(_MAX_LINE_READ) for _ in range(2)]
    return not start[0] or any(line.startswith(b'{"report": ') for line in start)


def save_report(path: Path, found: Sequence[Record], captures: Sequence[Path]) -> None:
    """Write the captures one after another, and the report as the second line of the first."""
    report = {"notice": NOTICE, "versions": _versions(), "findings": found}
    lines = [
        line
        for capture in captures
        if capture.exists()
        for line in capture.read_bytes().splitlines(keepends=True)
    ]
    lines.insert(1, json.dumps({"report": report}).encode() + b"\n")
    replace_file(path, b"".join(lines))


def _versions() -> dict[str, str | None]:
    system = {"python": platform.python_version(), "system": platform.platform()}
    return {package: _version_of(package) for package in _PACKAGES} | system


def _version_of(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
