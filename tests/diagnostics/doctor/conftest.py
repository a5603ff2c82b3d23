import pytest


@pytest.fixture
def few_tries(monkeypatch):
    """For tests in which no tag misses a command, so that counting misses only takes time."""
    monkeypatch.setattr("rr_async.diagnostics.doctor.miss_rates._TRIES", 2)
