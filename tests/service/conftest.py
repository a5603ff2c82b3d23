import gc

import pytest

from rr_async.monitor import zones
from tests.service.cabinet import Cabinet
from tests.service.support import Rig, served


@pytest.fixture(scope="package", autouse=True)
def _short_garbage_collections():
    """Else each full collection walks all that FastAPI and its like have imported."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


@pytest.fixture
async def client(rig):
    async with served(rig.site()) as client:
        yield client


@pytest.fixture
def cabinet(tmp_path, monkeypatch):
    monkeypatch.setattr(zones, "_SETTLING_TIME", 0.05)
    return Cabinet(tmp_path)
