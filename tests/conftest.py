import asyncio
import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import rr_async as rr
from rr_async.sim import SimLine
from tests.support import new_virtual_loop
from tests.systems import IS_WINDOWS, prepare_child_processes

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Many containers set this. Each process that a test starts would then compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
prepare_child_processes()

# Simulations make many short-lived objects, so collect less often.
gc.set_threshold(20_000)

# Else pytest-asyncio makes a default loop, which no one closes.
asyncio.set_event_loop(None)

# These test our own logic, which no version of Python or of a requirement changes. CI runs all
# other tests again with each newer Python, and with the lowest versions that the package allows.
PURE_LOGIC = ("contents", "diagnostics", "monitor", "sim", "tags", "wire")


def pytest_itemcollected(item):
    if item.path.relative_to(Path(__file__).parent).parts[0] not in PURE_LOGIC:
        item.add_marker("portability")


# Those of these tests that use a reader run again on one behind a gateway.
ALSO_REMOTE = ("tests.tags.", "tests.test_reader", "tests.test_scan", "tests.line.test_relay")


def pytest_generate_tests(metafunc):
    if (
        metafunc.module.__name__.startswith(ALSO_REMOTE)
        and metafunc.definition.get_closest_marker("virtual_time")
        and not metafunc.definition.get_closest_marker("local_only")
    ):
        remote = pytest.param("remote", marks=pytest.mark.slow)
        metafunc.parametrize("_place_of_readers", ["local", remote], indirect=True)


@pytest.fixture(autouse=True)
def _place_of_readers(request):
    if getattr(request, "param", None) == "remote":
        from tests.client.as_remote import RemoteBus

        request.getfixturevalue("monkeypatch").setattr(rr, "Bus", RemoteBus)


def pytest_asyncio_loop_factories(config, item):
    # The fixtures run on this loop too.
    if item.get_closest_marker("virtual_time"):
        return {"virtual": new_virtual_loop}
    if item.get_closest_marker("both_loops") and not IS_WINDOWS:
        import uvloop

        return {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}
    if IS_WINDOWS and "broker" in item.fixturenames:
        # The tests' subscriber needs `add_reader`.
        return {"selector": asyncio.SelectorEventLoop}
    return {"asyncio": asyncio.new_event_loop}


@pytest.fixture
def line():
    """An empty simulated line with the reference timings."""
    return SimLine()


@pytest.fixture
async def bus(line):
    async with rr.Bus(line.url) as bus:
        yield bus
