"""`--record FILE`."""

from collections.abc import Iterable
from pathlib import Path

import click

from rr_async.bus import Bus, record_to

record_option = click.option(
    "--record",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    help="Save all bytes on the line in this capture file, with keys hidden.",
)


def capture_paths(path: Path | None, count: int) -> list[Path | None]:
    """Return a path for each of `count` buses: `path` for one, numbered paths for several."""
    if path is None or count == 1:
        return [path] * count
    return [path.with_name(f"{path.stem}-{n}{path.suffix}") for n in range(1, count + 1)]


def record_buses(buses: Iterable[Bus], path: Path | None) -> None:
    """Call this before they are opened."""
    distinct = dict.fromkeys(buses)
    for bus, its_path in zip(distinct, capture_paths(path, len(distinct)), strict=True):
        if its_path is not None:
            record_to(bus, its_path)
