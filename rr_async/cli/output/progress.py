"""Progress bars for the search for readers."""

import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from rr_async.cli.output.printing import printable
from rr_async.cli.output.streams import is_terminal
from rr_async.cli.threads import in_thread
from rr_async.diagnostics.discovery import Search


@asynccontextmanager
async def progress_bars(searches: Sequence[Search], *, trace: bool) -> AsyncIterator[None]:
    """Show a bar for each search, if stderr is a terminal that no trace writes to."""
    if trace or not is_terminal(sys.stderr):
        yield
        return
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    # It draws in a thread of its own.
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        "{task.fields[found]} found",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )

    def add_bar(search: Search) -> None:
        bar = bars.add_task("", total=len(search.addresses), found=0)
        search.on_change = lambda: bars.update(
            bar,
            description=printable(search.label),
            completed=search.tried,
            total=len(search.addresses),
            found=len(search.found),
        )
        search.on_change()

    for search in searches:
        add_bar(search)
    try:
        await in_thread(bars.start)
        yield
    finally:
        await in_thread(bars.stop)
