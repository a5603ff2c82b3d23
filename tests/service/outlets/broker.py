"""A Mosquitto of our own on loopback, and a subscriber to it."""

import asyncio
import getpass
import json
import socket
from contextlib import asynccontextmanager

import aiomqtt

from tests.service.outlets.tools import find_tool, start_tool
from tests.service.support import TIMEOUT, wait_for
from tests.support import free_port

JOURNAL = "[journal]\npath = 'journal.db'"


def outlet_of(gateway):
    return gateway._context.outlets[0]


def is_idle(gateway):
    return outlet_of(gateway).destination.is_working and not outlet_of(gateway).waiting


class Broker:
    def __init__(self, folder):
        self.port = free_port()
        find_tool("mosquitto")
        self._folder = folder
        self._process = None

    def start(self, *settings):
        config = self._folder / "mosquitto.conf"
        lines = [
            # Started by root, it would otherwise become a user who cannot read these files.
            f"user {getpass.getuser()}",
            "persistence true",
            "persistence_location ./",
            "set_tcp_nodelay true",
            f"listener {self.port} 127.0.0.1",
            *(settings or ["allow_anonymous true"]),
        ]
        config.write_text("\n".join(lines) + "\n", newline="")
        self._process = start_tool(self._folder, "mosquitto", "-c", config.name)
        wait_for(self._is_listening)

    def stop(self):
        if self._process is not None:
            self._process.terminate()
            self._process.wait(TIMEOUT)

    def forget(self):
        (self._folder / "mosquitto.db").unlink()

    def table(self, gateway="hall", more=""):
        return f"[mqtt]\nhost = '127.0.0.1'\nport = {self.port}\ngateway = '{gateway}'\n{more}"

    def _is_listening(self):
        assert self._process.poll() is None, (self._folder / "mosquitto.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Subscriber:
    """The broker keeps its session, and so its messages, while it is away."""

    def __init__(self, broker, name="subscriber", **options):
        self._port = broker.port
        self._options = {"identifier": name, "clean_session": False, **options}
        self.messages = []

    @asynccontextmanager
    async def connected(self):
        async with aiomqtt.Client("127.0.0.1", self._port, **self._options) as self._client:
            await self._client.subscribe("#", qos=1)
            yield self

    async def until(self, condition):
        async with asyncio.timeout(TIMEOUT):
            while not condition():
                self.messages.append(await anext(self._client.messages))

    def payloads(self, topic):
        return [json.loads(each.payload) for each in self.messages if each.topic.value == topic]

    def latest(self, topic):
        return [{}, *self.payloads(topic)][-1]

    def events(self, gateway="hall", prefix="rr-async"):
        """Without the repeats that QoS 1 allows."""
        return list({e["id"]: e for e in self.payloads(f"{prefix}/{gateway}/events")}.values())
