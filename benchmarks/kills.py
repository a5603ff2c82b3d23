"""Kill a real gateway at random, and compare its journal with the truth and with what was heard.

The simulated line, the SSE client, the MQTT subscriber and a webhook's endpoint live here, and
outlive each gateway. This needs Mosquitto.
"""

import asyncio
import getpass
import json
import os
import random
import shutil
import socket
import sys
import tempfile
from asyncio.subprocess import Process
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.endpoint import SECRET, Endpoint
from rr_async.service.events.query import Query
from rr_async.service.events.records import Record
from rr_async.service.journal.reading import search
from rr_async.sim import Iso15693Tag, SimLine

MODELS = {1: "rr9001", 2: "rr9001", 3: "rr3036"}
CABINET, TOOLS = 4, 8
RESTING, MOVING = 4, 12
TIMEOUT = 60

_SITE = """
[[bus]]
name = "bus"
url = "{url}"
readers = [1, 2, 3, 4]
[[zone]]
name = "tools"
readers = ["bus-4"]
door = "bus-4"
[journal]
path = "journal.db"
[mqtt]
host = "127.0.0.1"
port = {port}
gateway = "hall"
[[webhook]]
url = "{hook}"
secret = "{secret}"
"""
_BROKER = """
user {user}
listener {port} 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
persistence true
persistence_location {folder}/
"""


class World:
    """Some tags rest at each reader. The others come and go, whether a gateway looks or not.

    So do the tools of a cabinet, one at each opening of its door.
    """

    def __init__(self, draw: random.Random) -> None:
        self.line, self._draw = SimLine(baudrate=19200), draw
        self._readers = {f"bus-{n}": self.line.add_reader(n, model) for n, model in MODELS.items()}
        for reader in self._readers.values():
            reader.add_tags(RESTING)
        self._cabinet = self.line.add_reader(CABINET, "rr9001")
        self.resting = self.truth()
        self._tools = self._cabinet.add_tags(TOOLS)
        # When each opening began and ended, and the tool that it took or returned.
        self.openings: list[tuple[datetime, datetime, str]] = []

    def truth(self) -> set[tuple[str, str]]:
        readers = self._readers | {f"bus-{CABINET}": self._cabinet}
        return {(name, str(tag.uid)) for name, at in readers.items() for tag in at.tags}

    def stock(self) -> set[str]:
        return {str(tag.uid) for tag in self._cabinet.tags}

    async def use_cabinet(self) -> None:
        cabinet = self._cabinet
        while True:
            await asyncio.sleep(self._draw.uniform(1.5, 3))
            cabinet.input, opened, tool = False, datetime.now(UTC), self._draw.choice(self._tools)
            try:
                await asyncio.sleep(self._draw.uniform(0.3, 0.8))
                (cabinet.remove if tool in cabinet.tags else cabinet.add)(tool)
                self.openings.append((opened, datetime.now(UTC), str(tool.uid)))
            finally:
                cabinet.input = True

    async def move_tags(self) -> None:
        tags = [Iso15693Tag(f"E0040150AA{number:06X}") for number in range(MOVING)]
        while True:
            await asyncio.sleep(self._draw.expovariate(10))
            tag = self._draw.choice(tags)
            if holder := next((at for at in self._readers.values() if tag in at.tags), None):
                holder.remove(tag)
            else:
                self._draw.choice(list(self._readers.values())).add(tag)


class SseClient:
    def __init__(self, port: int) -> None:
        self.events: list[Record] = []
        self.connections = 0
        self._url = f"http://127.0.0.1:{port}/api/events"

    async def follow(self) -> None:
        async with httpx.AsyncClient(timeout=TIMEOUT, trust_env=False) as client:
            while True:
                resume = {"Last-Event-ID": self.events[-1]["id"] if self.events else "start"}
                with suppress(httpx.HTTPError):
                    async with client.stream("GET", self._url, headers=resume) as response:
                        self.connections += 1
                        async for line in response.aiter_lines():
                            if line.startswith("data: "):
                                self.events.append(json.loads(line.removeprefix("data: ")))
                await asyncio.sleep(0.05)


@contextmanager
def _subscriber(port: int, events: list[Record]) -> Iterator[list[object]]:
    """Listen with a session that the broker keeps. The list is filled once it has subscribed."""
    subscribed: list[object] = []
    client = Client(CallbackAPIVersion.VERSION2, "subscriber", clean_session=False)
    client.on_connect = lambda *_: client.subscribe("rr-async/hall/events", qos=1)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = lambda _client, _data, message: events.append(json.loads(message.payload))
    client.reconnect_delay_set(1, 1)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    try:
        yield subscribed
    finally:
        client.disconnect()
        client.loop_stop()
        # Only deleting it closes all of its sockets, so no callback may keep it alive.
        client.on_connect = None


@asynccontextmanager
async def _process(log: Path, *command: object) -> AsyncIterator[Process]:
    environment = {key: value for key, value in os.environ.items() if key != "RR_ASYNC_TOKEN"}
    with log.open("w") as output:
        process = await asyncio.create_subprocess_exec(
            *map(str, command), stdout=output, stderr=output, env=environment
        )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


async def _until(condition: Callable[[], object]) -> bool:
    for _ in range(TIMEOUT * 50):
        if condition():
            return True
        await asyncio.sleep(0.02)
    return False


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def _stored(path: Path) -> list[Record]:
    events: list[Record] = []
    while found := search(
        path, Query.parse(limit=1000, after=events[-1]["id"] if events else None)
    ):
        events += found
    return events


def _state_after(events: list[Record]) -> tuple[set[tuple[str, str]], int]:
    """Return where the tags are, and how often one arrived twice or left without being there."""
    present, wrong = set(), 0
    for event in events:
        if event["uid"]:
            place = event["reader"], event["uid"]
            wrong += (place in present) == (event["type"] == "tag_arrived")
            (present.add if event["type"] == "tag_arrived" else present.discard)(place)
    return present, wrong


def _stock_after(events: list[Record]) -> tuple[set[str], int]:
    """Return the cabinet's stock, and how often an event was doubled or did not fit the stock."""
    stock, wrong = set[str](), 0
    for number, event in enumerate(event for event in events if event["zone"]):
        wrong += event["initial"] != (number == 0)
        wrong += len(set(event["taken"]) - stock) + len(stock.intersection(event["added"]))
        stock = stock.difference(event["taken"]).union(event["added"])
    return stock, wrong


def _names_one_opening(event: Record) -> bool:
    return bool(event["opened"] and not event["reason"])


def _is_one_openings_work(event: Record, world: World) -> bool:
    seen, delay = datetime.fromisoformat(event["opened"]), timedelta(seconds=1)
    tools = [
        tool for start, end, tool in world.openings if start - delay / 100 <= seen <= end + delay
    ]
    return bool(tools == event["taken"] + event["added"])


def _door_owes_a_count(events: list[Record]) -> bool:
    relevant = [e for e in events if e["zone"] or (e["type"] == "input_changed" and not e["high"])]
    return not relevant or not relevant[-1]["zone"]


async def measure(folder: Path, kills: int, seed: int = 0) -> tuple[str, dict[str, bool]]:
    """Return what happened, and whether each promise was kept."""
    mosquitto = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if mosquitto is None:
        raise SystemExit("this benchmark needs Mosquitto")
    draw, loop = random.Random(seed), asyncio.get_running_loop()
    world, web_port, mqtt_port = World(random.Random(seed + 1)), _free_port(), _free_port()
    sse, site, log = SseClient(web_port), folder / "site.toml", folder / "gateway.log"
    config = folder / "mosquitto.conf"
    config.write_text(_BROKER.format(user=getpass.getuser(), port=mqtt_port, folder=folder))
    broker = folder / "mosquitto.log", mosquitto, "-c", config
    serve = log, sys.executable, "-m", "rr_async", "serve", site, "--port", web_port
    heard: list[Record] = []
    endpoint = Endpoint(_free_port())
    start_time = 0.0

    async def kill_one(*, after_a_count: bool) -> None:
        nonlocal start_time
        connections, started = sse.connections, loop.time()
        async with _process(*serve) as gateway:
            # Some die as they start: the journal is opened in the last part of that time.
            if start_time and not after_a_count and draw.random() < 0.3:
                await asyncio.sleep(start_time * draw.uniform(0.8, 1))
            else:
                await _until(lambda: sse.connections > connections or gateway.returncode)
                start_time = loop.time() - started
                if after_a_count:
                    # Most runs end before the cabinet is counted. These see its next opening.
                    known = len(sse.events)
                    await _until(lambda: any(event["zone"] for event in sse.events[known:]))
                await asyncio.sleep(draw.uniform(0, 5 if after_a_count else 2.5))
            assert gateway.returncode is None, log.read_text()
            gateway.kill()
            await gateway.wait()

    async with world.line.serve_tcp() as url, asyncio.TaskGroup() as tasks:
        site.write_text(_SITE.format(url=url, port=mqtt_port, hook=endpoint.url, secret=SECRET))
        mover, follower = tasks.create_task(world.move_tags()), tasks.create_task(sse.follow())
        user = tasks.create_task(world.use_cabinet())
        with _subscriber(mqtt_port, heard) as subscribed:
            # The broker is restarted too, after each 20 kills.
            for done in range(0, kills, 20):
                async with _process(*broker):
                    assert await _until(lambda: subscribed)
                    for number in range(min(20, kills - done)):
                        # The endpoint is down during every third run.
                        async with nullcontext() if number % 3 == 2 else endpoint.listening():
                            await kill_one(after_a_count=number % 3 == 1)
            mover.cancel()
            async with _process(*broker), endpoint.listening():
                async with _process(*serve):
                    await _until(lambda: any(map(_names_one_opening, sse.events)))
                    user.cancel()
                    await _until(lambda: _state_after(sse.events)[0] == world.truth())
                    await _until(lambda: _stock_after(sse.events)[0] == world.stock())
                    await _until(lambda: not _door_owes_a_count(sse.events))
                    # Long enough for a false event to show.
                    await asyncio.sleep(2)
                    await _until(lambda: heard and heard[-1] == sse.events[-1])
                    await _until(lambda: endpoint.received[-1:] == sse.events[-1:])
                stored = _stored(folder / "journal.db")
                await _until(lambda: heard and heard[-1]["id"] == stored[-1]["id"])
        follower.cancel()

    # The broker's very first event says that the gateway has started, and is no part of a journal.
    greeting, *mqtt = {event["id"]: event for event in heard}.values()
    by_id = {event["id"]: event for event in stored}
    received = sse.events + [event for event in heard if event["id"] != greeting["id"]]
    present, wrong = _state_after(stored)
    at_rest = Counter(e["uid"] for e in stored if (e["reader"], e["uid"]) in world.resting)
    noticed = sum(bool(event["uid"] and event["reason"]) for event in stored)
    stock, misfits = _stock_after(stored)
    counts = [event for event in stored if event["zone"]]
    charged = list(filter(_names_one_opening, counts))
    summary = (
        f"{kills} kills: {len(stored)} events, of which "
        f"{noticed} happened while no gateway looked; "
        f"MQTT repeated {len(heard) - len(mqtt) - 1}, "
        f"and the webhook {len(endpoint.received) - len(endpoint.events)}; "
        f"{len(world.openings)} openings of the cabinet gave {len(counts)} counts, "
        f"of which {len(charged)} name one opening"
    )
    return summary, {
        "every event that anyone received is in the journal": greeting["type"] == "events_lost"
        and all(by_id.get(event["id"]) == event for event in received),
        "the SSE client got all of it, once and in order": sse.events == stored,
        "the MQTT subscriber got all of it in order": mqtt == stored,
        "the webhook got all of it, signed and in order": endpoint.events[1:] == stored
        and not endpoint.forged,
        "tags came and went while no gateway looked": noticed > 0,
        "each resting tag has one event": list(at_rest.values()) == [1] * len(world.resting),
        "arrivals and departures alternate": wrong == 0,
        "the end state is the truth": present == world.truth(),
        "the cabinet's counts add up to its stock": (stock, misfits) == (world.stock(), 0),
        "a count that names one opening has just its tool": bool(charged)
        and all(_is_one_openings_work(event, world) for event in charged),
        "the door's last opening has its count": not _door_owes_a_count(stored),
    }


def run() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        summary, promises = asyncio.run(measure(Path(folder), 200))
    return [summary, *(f"{what}: {'met' if kept else 'MISSED'}" for what, kept in promises.items())]
