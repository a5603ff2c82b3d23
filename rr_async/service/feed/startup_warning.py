"""Explain why a gateway sees no tags, for example in a web worker that cannot open the port."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import anyio

from rr_async.service.config.site import Site
from rr_async.service.feed.reader_status import status_of

# By default uvicorn shows only its own loggers. Without uvicorn, this is a logger like any other.
logger = logging.getLogger("uvicorn.error")

_CHECK_SECONDS = 0.5


def explain_missing_look(site: Site, names: Sequence[str]) -> str:
    """Return sentences that explain why these readers have not completed a look."""
    if any(status_of(site, name).online for name in names):
        return "The first look is under way."
    name = names[0]
    cause = f"Reader {name!r} is offline: {str(status_of(site, name).reason).rstrip('.')}."
    if site.buses[site.bus_name_of(site.readers[name])].connected:
        return cause
    return f"{cause} If another web worker has the port, run one worker only: a port has one owner."


@asynccontextmanager
async def warn_of_offline_buses(site: Site) -> AsyncIterator[None]:
    """Log one warning for each bus that starts with all its readers offline."""
    task = asyncio.create_task(_warn(site), name="rr_async startup warning")
    try:
        yield
    finally:
        task.cancel()
        with anyio.CancelScope(shield=True):
            await asyncio.wait([task])


async def _warn(site: Site) -> None:
    undecided: dict[str, list[str]] = {}
    for name, reader in site.readers.items():
        undecided.setdefault(site.bus_name_of(reader), []).append(name)
    while undecided:
        await asyncio.sleep(_CHECK_SECONDS)
        for bus, names in list(undecided.items()):
            states = [status_of(site, name) for name in names]
            if any(state.online for state in states):
                del undecided[bus]
            elif all(state.is_decided for state in states):
                del undecided[bus]
                cause = explain_missing_look(site, names)
                logger.warning("rr-async sees no tags on bus %r. %s", bus, cause)
