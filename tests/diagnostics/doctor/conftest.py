"""The doctor's tests use no socket and no thread, so their loop need not poll as looptime does.

That saves about a quarter of their time.
"""

import asyncio
import selectors

import pytest


class _SkippingSelector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "all tasks wait, and no timer is set"
        self.now += timeout
        return []


class _TimersOnlyLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._clock = _SkippingSelector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now


def pytest_asyncio_loop_factories(config, item):
    return {"virtual": _TimersOnlyLoop} if item.get_closest_marker("virtual_time") else None


@pytest.fixture
def few_tries(monkeypatch):
    """For tests in which no tag misses a command, so that counting misses only takes time."""
    monkeypatch.setattr("rr_async.diagnostics.doctor.miss_rates._TRIES", 2)
