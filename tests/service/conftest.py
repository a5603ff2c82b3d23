import gc

import pytest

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
