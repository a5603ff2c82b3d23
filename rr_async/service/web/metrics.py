"""The gateway's state as Prometheus metrics, read when they are asked for."""

from collections.abc import Iterator, Sequence
from math import inf
from operator import attrgetter

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import HistogramMetricFamily as Histogram
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from rr_async.reader import latencies_of
from rr_async.service.event_types import ALL_TYPES
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.reader_status import status_of
from rr_async.service.web.context import GatewayContext

_LATENCY_HELP = "From a command to its whole reply."
_MISSED_HELP = "Recent checks that a present tag did not answer."
# The kind, the name, the attribute of the stats, and the help text.
_MetricSpec = tuple[type[Counter] | type[Gauge], str, str, str]
_BUS_METRICS: tuple[_MetricSpec, ...] = (
    (Counter, "exchanges", "exchanges", "Commands sent."),
    (Counter, "retries", "retries", "Commands repeated after a lost reply."),
    (Counter, "timeouts", "timeouts", "Commands with no usable reply, probes included."),
    (Counter, "crc_errors", "crc_errors", "Damaged frames."),
    (Counter, "skipped_bytes", "skipped_bytes", "Bytes that were part of no frame."),
    (Counter, "unasked_replies", "unasked_replies", "Weak evidence of a second host."),
    (Counter, "reconnects", "reconnects", "Times that a lost port was opened again."),
    (Counter, "busy_seconds", "busy_time", "Time spent in exchanges."),
    (Gauge, "pending_commands", "pending", "Commands that wait for the line."),
)
_READER_METRICS: tuple[_MetricSpec, ...] = (
    *_BUS_METRICS[:3],
    (Gauge, "mean_latency_seconds", "mean_latency", _LATENCY_HELP),
    (Gauge, "failed_exchange_share", "failed_exchange_share", "Recent replies lost or damaged."),
)
_DELIVERY_METRICS: tuple[_MetricSpec, ...] = (
    (Gauge, "waiting_events", "waiting", "Events yet to deliver."),
    (Counter, "dropped_events", "dropped", "Events that were replaced by events_lost."),
    (Counter, "failures", "failures", "Attempts that failed."),
)
_IS_WORKING = "destination.is_working"
# The labels and the metrics of each kind of destination.
_OUTLET_METRICS: dict[str, tuple[list[str], tuple[_MetricSpec, ...]]] = {
    "mqtt": (
        [],
        ((Gauge, "connected", _IS_WORKING, "1 if connected to MQTT."), *_DELIVERY_METRICS),
    ),
    "webhook": (["webhook"], ((Gauge, "ok", _IS_WORKING, "1 if it works."), *_DELIVERY_METRICS)),
}


class GatewayCollector(Collector):
    def __init__(self, gateway: GatewayContext, feed: Feed) -> None:
        self._gateway = gateway
        self._site = gateway.site
        self._feed = feed

    def collect(self) -> Iterator[Metric]:
        yield from self._bus_metrics()
        yield from self._reader_metrics()
        events = Counter("rr_async_events", "Events of the monitor.", labels=["type"])
        for kind in ALL_TYPES:
            events.add_metric([kind], self._feed.counts[kind])
        yield events
        yield Gauge("rr_async_subscribers", "Open event streams.", len(self._gateway.streams))
        yield from self._outlet_metrics()
        if (journal := self._feed.journal) is not None:
            yield Gauge("rr_async_journal_ok", "1 if it has no problem.", journal.problem is None)
            yield Gauge("rr_async_journal_waiting_events", "Events yet to store.", journal.waiting)
            yield Counter("rr_async_journal_lost_events", "Events never stored.", journal.lost)
            yield Gauge("rr_async_journal_size_bytes", "Its size, with its log.", journal.size)

    def _outlet_metrics(self) -> Iterator[Metric]:
        for kind, (labels, specs) in _OUTLET_METRICS.items():
            outlets = (each for each in self._gateway.outlets if each.destination.kind == kind)
            numbered = [((str(n),)[: len(labels)], each) for n, each in enumerate(outlets, 1)]
            if numbered:
                yield from _metric_families(kind, specs, labels, numbered)

    def _bus_metrics(self) -> Iterator[Metric]:
        connected = Gauge("rr_async_bus_connected", "1 if the port is open.", labels=["bus"])
        for name, bus in self._site.buses.items():
            connected.add_metric([name], bus.connected)
        yield connected
        stats = {(name,): bus.stats for name, bus in self._site.buses.items()}
        yield from _metric_families("bus", _BUS_METRICS, ["bus"], list(stats.items()))

    def _reader_metrics(self) -> Iterator[Metric]:
        labels = ["bus", "reader"]
        online = Gauge("rr_async_reader_online", "1 if the reader answers.", labels=labels)
        tags = Gauge("rr_async_reader_tags", "Tags in the reader's field.", labels=labels)
        late = Counter("rr_async_reader_late_looks", "Misses of max_interval.", labels=labels)
        missed = Gauge("rr_async_reader_missed_check_share", _MISSED_HELP, labels=labels)
        latency = Histogram("rr_async_reader_latency_seconds", _LATENCY_HELP, labels=labels)
        by_bus = {name: bus.stats.readers for name, bus in self._site.buses.items()}
        stats: list[tuple[tuple[str, ...], object]] = []
        for name, reader in self._site.readers.items():
            bus, state = self._site.bus_name_of(reader), self._feed.readers[name]
            status = status_of(self._site, name)
            online.add_metric([bus, name], status.online)
            missed.add_metric([bus, name], status.missed_check_share)
            tags.add_metric([bus, name], len(state.tags))
            late.add_metric([bus, name], status.late_looks)
            buckets, seconds = latencies_of(reader)
            counts = [("+Inf" if bound == inf else str(bound), count) for bound, count in buckets]
            latency.add_metric([bus, name], counts, seconds)
            if reader.address in by_bus[bus]:
                stats.append(((bus, name), by_bus[bus][reader.address]))
        yield from (online, tags, late, missed, latency)
        yield from _metric_families("reader", _READER_METRICS, labels, stats)


def _metric_families(
    subject: str,
    specs: tuple[_MetricSpec, ...],
    labels: list[str],
    stats: Sequence[tuple[tuple[str, ...], object]],
) -> Iterator[Metric]:
    for kind, name, attribute, text in specs:
        family = kind(f"rr_async_{subject}_{name}", text, labels=labels)
        for values, counts in stats:
            family.add_metric(values, attrgetter(attribute)(counts))
        yield family
