"""Counters for a line and its readers."""

from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate
from math import inf
from typing import NamedTuple

from attrs import Factory, define, frozen

from rr_async.line.exchange.replies import Exchange

# From a reader's own command on a fast line, to the longest scan.
_LATENCY_BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, inf)


@frozen(kw_only=True)
class ReaderStats:
    """One reader's counters. Latency is from sending a command to its whole reply, in seconds.

    `failed_exchange_share`, from 0 to 1, covers its last 200 exchanges while it was online. One has
    failed if its reply was lost or damaged. An error status, such as "no tag", is a reply.
    """

    online: bool
    exchanges: int
    retries: int
    timeouts: int
    mean_latency: float
    max_latency: float
    failed_exchange_share: float = 0.0


@frozen(kw_only=True)
class BusStats:
    """A snapshot of a bus's counters since it was made.

    `timeouts` counts exchanges that ended with no usable reply, probes included. `line_use` is
    `busy_time`, the seconds spent in exchanges, over the time since the bus was first opened.
    `unasked_replies` counts those `skipped_frames` that might have been a second host's replies.
    """

    exchanges: int
    retries: int
    timeouts: int
    crc_errors: int
    skipped_bytes: int
    skipped_frames: int
    reconnects: int
    pending: int
    busy_time: float
    line_use: float
    readers: Mapping[int, ReaderStats]
    unasked_replies: int = 0


class Latencies(NamedTuple):
    """A histogram of answered exchanges: for each bound, how many took at most that long."""

    buckets: list[tuple[float, int]]
    total_seconds: float


@define
class ExchangeCounters:
    """The running counts of one address."""

    exchanges: int = 0
    retries: int = 0
    timeouts: int = 0
    busy_time: float = 0.0
    wasted_time: float = 0.0
    max_latency: float = 0.0
    _by_latency: list[int] = Factory(lambda: [0] * len(_LATENCY_BOUNDS))

    def add(self, exchange: Exchange, now: float) -> None:
        seconds = now - exchange.sent_at
        self.exchanges += 1
        self.busy_time += seconds
        if exchange.is_repeat:
            self.retries += 1
        if not exchange.answered:
            self.timeouts += 1
            self.wasted_time += seconds
            return
        self._by_latency[bisect_left(_LATENCY_BOUNDS, seconds)] += 1
        if seconds > self.max_latency:
            self.max_latency = seconds

    def latencies(self) -> Latencies:
        buckets = list(zip(_LATENCY_BOUNDS, accumulate(self._by_latency), strict=True))
        return Latencies(buckets, self.busy_time - self.wasted_time)

    def merge(self, other: "ExchangeCounters") -> None:
        self.exchanges += other.exchanges
        self.retries += other.retries
        self.timeouts += other.timeouts
        self.busy_time += other.busy_time

    def reader_stats(self, *, online: bool, failed_exchange_share: float) -> ReaderStats:
        return ReaderStats(
            online=online,
            exchanges=self.exchanges,
            retries=self.retries,
            timeouts=self.timeouts,
            mean_latency=(self.busy_time - self.wasted_time)
            / max(self.exchanges - self.timeouts, 1),
            max_latency=self.max_latency,
            failed_exchange_share=failed_exchange_share,
        )
