import asyncio
import gc
from contextlib import AsyncExitStack

import pytest

from rr_async import sim
from rr_async.client import Client, connection
from rr_async.service import Gateway, Site
from tests.client.network import Network
from tests.service.support import PALLET, app_for

URL = "http://localhost"
SITE = """
[[bus]]
name = "hall"
url = "{url}"
readers = [{{ address = 1, name = "door", model = "rr9001" }}, {{ address = 2, name = "desk" }}]
[monitor]
interval = 1.0
read = {{ offset = 0, length = 4 }}
[gateway]
commands = true
"""


class Rig:
    """A gateway's whole app in virtual time: a door with one tag, and an RR3036 as the desk."""

    def __init__(self, path, stack):
        self.line = sim.SimLine()
        self.door, self.desk = self.line.add_reader(1, "rr9001"), self.line.add_reader(2, "rr3036")
        self.pallet = self.door.add(sim.Iso15693Tag(PALLET, data=b"pallet 1"))
        self.network = Network(None)
        self.path, self._stack, self._running = path, stack, AsyncExitStack()
        path.write_text(SITE.format(url=self.line.url))
        stack.push_async_callback(self.stop)

    async def start(self, token=None, **options):
        await self.stop()
        self.gateway = Gateway(Site.from_file(self.path), **options)
        self.network.app = self._running.enter_context(app_for(self.gateway, token))
        await self._running.enter_async_context(self.gateway.lifespan())
        self.network.is_down = False
        await asyncio.sleep(3)

    async def stop(self):
        self.network.is_down = True
        await self.network.aclose()
        await self._running.aclose()

    async def client(self, **options):
        return await self._stack.enter_async_context(Client(URL, **options))

    async def seconds_until_free(self, name):
        started = asyncio.get_running_loop().time()

        async def hold():
            async with self.gateway.site.reader(name).exclusive():
                return asyncio.get_running_loop().time() - started

        return await asyncio.wait_for(hold(), 100)


@pytest.fixture(scope="package", autouse=True)
def _short_garbage_collections():
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    async with AsyncExitStack() as stack:
        rig = Rig(tmp_path / "site.toml", stack)
        monkeypatch.setattr(connection, "new_transport", rig.network.transport)
        await rig.start()
        yield rig


@pytest.fixture
async def site(rig):
    return await rig.client()
