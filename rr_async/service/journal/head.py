"""A small file beside the journal, with the id of its last commit.

A copy of a running journal looks just like the journal after a crash. Only something outside the
file can show that it was put back, and that subscribers have had events which it lacks.
"""

import os
from contextlib import suppress
from pathlib import Path

from rr_async.service.events.ids import EventId
from rr_async.service.journal.files import sidecar_path

_SIZE = 64


def read_head(journal: Path) -> EventId | None:
    try:
        with sidecar_path(journal, "head").open("rb") as file:
            return EventId.parse(file.read(_SIZE).decode("latin-1").strip())
    except OSError:
        return None


def write_head(journal: Path, last: EventId) -> None:
    """Call this after the commit. It needs no sync, as an older id is in the journal too."""
    with suppress(OSError):
        # It is overwritten in place, so that no kill leaves it empty.
        descriptor = os.open(sidecar_path(journal, "head"), os.O_WRONLY | os.O_CREAT, 0o644)
        with open(descriptor, "wb") as file:
            file.write(str(last).ljust(_SIZE).encode())
