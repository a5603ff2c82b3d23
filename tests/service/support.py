"""A gateway under a real uvicorn, and the programs that some tests need."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import httpx
import pytest
from attrs import asdict, evolve
from prometheus_client.parser import text_string_to_metric_families

from rr_async.service import Gateway, Site
from rr_async.service.gateway import context_of
from rr_async.service.web import server
from rr_async.service.web.access import Token
from rr_async.service.web.app import make_app
from rr_async.sim import Fault, Iso15693Tag, SimLine, Timing
from tests.support import until
from tests.systems import STOP, send_signal

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
PALLET = "E004015000000001"
CRATE = "E004015000000002"
SECRET = "correct-horse-battery"
TIMEOUT = 30


def find_program(*names):
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    if os.environ.get("RR_ASYNC_REQUIRE_SERVICES") == "1":
        pytest.fail(f"{names[0]} is not installed, and RR_ASYNC_REQUIRE_SERVICES=1")
    pytest.skip(f"{names[0]} is not installed")


class Rig:
    """An RR9001 with one tag, and an RR3036, on a line without delays."""

    def __init__(self, folder):
        self.line = SimLine(timing=Timing.INSTANT)
        self.door = self.line.add_reader(1, "rr9001")
        self.desk = self.line.add_reader(2, "rr3036")
        self.pallet = self.door.add(Iso15693Tag(PALLET, data=b"pallet 1"))
        self._path = folder / "site.toml"

    def site(self, more="", *, bus="dock", door="door", timeout=5, url=None):
        # The deadlines are long, so that a busy machine makes no reader seem offline.
        self._path.write_text(
            f"""
            [[bus]]
            name = {json.dumps(bus)}
            url = "{url or self.line.url}"
            timeout = {timeout}
            probe_timeout = {timeout}
            readers = [
                {{ address = 1, name = {json.dumps(door)}, model = "rr9001" }},
                {{ address = 2, name = "desk" }},
            ]
            [monitor]
            interval = 0.02
            leave_after = 0.02
            {more}
            """
        )
        return Site.from_file(self._path)


async def wait_until_ready(gateway):
    """Wait until the rig's readers and its tag are known."""
    async with asyncio.timeout(TIMEOUT):
        while True:
            states = list(gateway._context.feed.readers.values())[:2]
            if all(state.online for state in states) and states[0].tags:
                return
            await asyncio.sleep(0.01)


@asynccontextmanager
async def serving(app, gateway, port=0):
    with server.listen("127.0.0.1", port, None) as listener:
        # Plain HTTP needs no certificates, which are slow to load.
        options = {"timeout": TIMEOUT, "trust_env": False, "verify": False}
        client = httpx.AsyncClient(base_url=server.url_of(listener), **options)
        async with server.serving(app, context_of(gateway), listener), client:
            yield client


# Building an app costs more than most tests do, so one that is idle gets the next gateway.
_idle_apps = defaultdict(list)


@contextmanager
def app_for(gateway, token=None, origins=()):
    idle = _idle_apps[token, *origins]
    if idle:
        app, context = idle.pop()
        for name, value in asdict(context_of(gateway), recurse=False).items():
            setattr(context, name, value)
        gateway._context = context
    else:
        context = context_of(gateway)
        app = make_app(context, token and Token(token), origins=origins)
    try:
        yield app
    finally:
        gateway._context = evolve(context)
        idle.append((app, context))


@asynccontextmanager
async def started(site, *, token=None, port=0, origins=(), **options):
    """Yield a client of a gateway whose readers may not have answered yet."""
    gateway = Gateway(site, **options)
    with app_for(gateway, token, origins) as app:
        async with gateway.lifespan(), serving(app, gateway, port) as client:
            client.gateway = gateway
            yield client


@asynccontextmanager
async def served(site, **options):
    async with started(site, **options) as client:
        await wait_until_ready(client.gateway)
        yield client


class SseReader:
    def __init__(self, response):
        self.lines = response.aiter_lines()

    async def take(self, count):
        events, event_id = [], None
        async with asyncio.timeout(TIMEOUT):
            while len(events) < count:
                field, _, value = (await anext(self.lines)).partition(": ")
                if field == "id":
                    event_id = value
                elif field == "data":
                    events.append(json.loads(value))
                    assert events[-1]["id"] == event_id
        return events


@asynccontextmanager
async def following(client, last_id=None, path="/api/events"):
    headers = {} if last_id is None else {"Last-Event-ID": last_id}
    async with client.stream("GET", path, headers=headers) as response:
        assert response.status_code == 200
        assert response.headers["content-type"].startswith("text/event-stream")
        events = SseReader(response)
        try:
            yield events
        finally:
            await events.lines.aclose()


def failure(response):
    assert response.json()["reason"]
    return response.status_code, response.json()["error"]


async def metrics(client):
    families = text_string_to_metric_families((await client.get("/metrics")).text)
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


async def visit_desk(client, rig, times):
    """Put the crate on the desk and take it away again, `times` times."""
    for _ in range(times):
        crate = rig.desk.add(Iso15693Tag(CRATE))
        await until(lambda: client.gateway._context.feed.readers["desk"].tags)
        rig.desk.remove(crate)
        await until(lambda: not client.gateway._context.feed.readers["desk"].tags)


async def lose_replies(client, rig, times=1):
    """Damage single replies of the door, so that it stays online."""
    door = client.gateway.site.reader("door")
    for _ in range(times):
        rig.line.inject(Fault.DAMAGED_REPLY, address=1, cmd=0x06)
        await door.get_input()


def types_and_subjects(events):
    return [(event["type"], event["uid"] or event["reader"]) for event in events]


def wait_for(find):
    """Call `find` until it returns something, in a test with no event loop."""
    deadline = time.monotonic() + TIMEOUT
    while not (found := find()):
        assert time.monotonic() < deadline, "the condition was not met in time"
        time.sleep(0.02)
    return found


class Program:
    def __init__(self, process, log):
        self.process = process
        self._log = log

    @property
    def output(self):
        return self._log.read_text("utf-8")

    def says(self, pattern):
        def find():
            has_ended = self.process.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not has_ended, self.output
            return match

        return wait_for(find)

    @property
    def url(self):
        return self.says(r"http://127\.0\.0\.1:[1-9]\d*(?=\W)").group()

    def stop(self):
        send_signal(self.process, STOP)
        return self.process.wait(TIMEOUT)


@contextmanager
def python(log, *arguments, **environment):
    inherited = {key: value for key, value in os.environ.items() if key != "RR_ASYNC_TOKEN"}
    with log.open("w") as output:
        process = subprocess.Popen(
            [sys.executable, "-u", *map(str, arguments)],
            stdout=output,
            stderr=output,
            env=inherited | {"PYTHONIOENCODING": "utf-8"} | environment,
        )
    try:
        yield Program(process, log)
    finally:
        send_signal(process, STOP)
        try:
            process.wait(TIMEOUT)
        finally:
            process.kill()
            process.wait()


def serve_command(log, *arguments, without=(), **environment):
    """Run `rr-async serve`, as if the packages in `without` were not installed."""
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({without!r}));"
        "from rr_async.cli import main; main()"
    )
    return python(log, "-c", code, "serve", *arguments, **environment)


def http(url, **headers):
    return httpx.Client(
        base_url=url, headers=headers, timeout=TIMEOUT, trust_env=False, verify=False
    )
