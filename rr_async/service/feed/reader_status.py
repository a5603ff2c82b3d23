"""How a reader is now. Only the monitor knows: an event may be from an earlier run."""

from attrs import frozen

from rr_async.monitor.events import ReaderOffline, ReaderOnline
from rr_async.monitor.hooks import entry_of
from rr_async.service.config.site import Site


@frozen
class ReaderStatus:
    online: bool
    # Why it is not online.
    reason: str | None
    # Whether it has answered in this run, or was given up.
    is_decided: bool = True
    # Whether its input is high. None if that is not followed.
    input: bool | None = None
    missed_check_share: float = 0.0
    late_looks: int = 0


def status_of(site: Site, name: str) -> ReaderStatus:
    if (entry := entry_of(site.monitor, site.readers[name])) is None:
        return ReaderStatus(online=False, reason="it was removed from the monitor")
    health = entry.health
    reason = health.reason if isinstance(health, ReaderOffline) else None
    return ReaderStatus(
        online=isinstance(health, ReaderOnline),
        reason="it has not answered yet" if health is None else reason,
        is_decided=health is not None,
        input=None if entry.input is None else entry.input.high,
        missed_check_share=entry.missed_checks.value,
        late_looks=entry.late_looks,
    )
