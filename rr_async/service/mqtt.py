"""Publish a feed to an MQTT broker, and keep its events while the broker is away."""

import asyncio
import hashlib
import json
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import islice
from typing import Any
from urllib.parse import quote

import aiomqtt
import anyio
import anyio.to_thread

from rr_async.service.feed import Feed, Message
from rr_async.service.schema import MqttEntry
from rr_async.service.site import Site
from rr_async.service.site_file import site_error

logger = logging.getLogger("rr_async.mqtt")

# Seconds before each attempt to connect, after failures in a row.
_PAUSES = (0.25, 0.5, 1.0, 2.0, 5.0)
# A connection that lasted this long was no failure.
_STEADY = 5.0
# The most messages that wait for their acknowledgement. Above 10, aiomqtt logs warnings.
_WINDOW = 10
# The longest that stopping waits for the broker.
_FAREWELL = 2.0
_OFFLINE, _ONLINE = (json.dumps({"online": online}) for online in (False, True))


def topic_level(name: str) -> str:
    """Percent-encode what has a meaning in topics, or makes a broker drop the connection."""
    return "".join(
        quote(character, safe="")
        if character in "/+#%" or not character.isprintable()
        else character
        for character in name
    )


@asynccontextmanager
async def publishing(site: Site, entry: MqttEntry, feed: Feed) -> AsyncIterator["Publisher"]:
    tls = await anyio.to_thread.run_sync(_tls_context, entry) if entry.tls else None
    publisher = Publisher(site, entry, feed, tls)
    task = asyncio.create_task(publisher.run(), name="rr_async mqtt")
    try:
        yield publisher
    finally:
        publisher.stop()
        with anyio.CancelScope(shield=True):
            await task


class Publisher:
    def __init__(
        self, site: Site, entry: MqttEntry, feed: Feed, tls: ssl.SSLContext | None
    ) -> None:
        self._site = site
        self._entry = entry
        self._feed = feed
        self._tls = tls
        self._password = _password(entry)
        self._port = entry.port or (8883 if entry.tls else 1883)
        self._root = f"{entry.topic_prefix}/{topic_level(entry.gateway)}"
        self._events = feed.subscribe(entry.buffer_size)
        # Tags that left while no gateway ran have no `tag_left`, so subscribers must start over.
        self._events.announce_loss("the gateway has started")
        self._unconfirmed: list[Message] = []
        self._scope = anyio.CancelScope()
        self._last_problem: str | None = None
        self.connected = False

    @property
    def waiting(self) -> int:
        return len(self._events) + len(self._unconfirmed)

    @property
    def dropped(self) -> int:
        return self._events.dropped

    async def run(self) -> None:
        with self._scope:
            failures = 0
            while True:
                started = anyio.current_time()
                try:
                    await self._connect_and_publish()
                    break
                except Exception as error:
                    self._report(error)
                failures = 0 if anyio.current_time() - started > _STEADY else failures
                await anyio.sleep(_PAUSES[min(failures, len(_PAUSES) - 1)])
                failures += 1
        if self.waiting:
            logger.warning("stopping with %d events that the broker did not get", self.waiting)

    def stop(self) -> None:
        """Have `run` send what waits, if the broker is there, and then end."""
        self._events.close()
        self._scope.deadline = anyio.current_time() + (_FAREWELL if self.connected else 0)

    async def _connect_and_publish(self) -> None:
        client = self._new_client()
        # No `async with`: after a failure its goodbye would wait for a dead link, or else make
        # the broker discard the will.
        try:
            await client.__aenter__()
            self.connected, self._last_problem = True, None
            logger.info("publishing to %s:%d under %s/", self._entry.host, self._port, self._root)
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(_raise_when_lost, client)
                await self._publish_until_closed(client)
                tasks.cancel_scope.cancel()
            await client.__aexit__(None, None, None)
        finally:
            self.connected = False
            _cut_off(client)

    def _new_client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            self._entry.host,
            self._port,
            username=self._entry.username,
            password=self._password,
            # Always the same, so that a new connection ends a stale one, whose will would
            # otherwise mark a running gateway as offline.
            identifier="rr" + hashlib.sha256(self._root.encode()).hexdigest()[:20],
            will=aiomqtt.Will(f"{self._root}/status", _OFFLINE, qos=1, retain=True),
            keepalive=self._entry.keepalive,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            max_queued_incoming_messages=1,
        )

    async def _publish_until_closed(self, client: aiomqtt.Client) -> None:
        # A broker that has restarted may have forgotten all that it retained.
        await self._publish_states(client, self._site.readers)
        await _publish(client, [(f"{self._root}/status", _ONLINE)], retain=True)
        while batch := self._unconfirmed or await self._events.take(_WINDOW):
            self._unconfirmed = batch
            await _publish(client, [(f"{self._root}/events", each.text) for each in batch])
            self._unconfirmed = []
            names = {each.record["reader"] for each in batch}
            await self._publish_states(client, names & self._site.readers.keys())
        await _publish(client, [(f"{self._root}/status", _OFFLINE)], retain=True)

    async def _publish_states(self, client: aiomqtt.Client, names: Iterable[str]) -> None:
        states = (
            (f"{self._root}/readers/{topic_level(name)}", json.dumps(self._state_of(name)))
            for name in names
        )
        await _publish(client, states, retain=True)

    def _state_of(self, name: str) -> dict[str, Any]:
        reader, state = self._site.readers[name], self._feed.readers[name]
        return {
            "bus": self._site.bus_name_of(reader),
            "reader": name,
            "address": reader.address,
            "online": state.online,
            "reason": state.reason,
            "tags": sorted(state.tags),
        }

    def _report(self, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        problem = str(error.__cause__ or error) or type(error).__name__
        if problem != self._last_problem:
            self._last_problem = problem
            logger.warning(
                "no connection to the broker %s:%d (%s). Trying again; up to %d events can wait",
                self._entry.host,
                self._port,
                problem,
                self._entry.buffer_size,
            )


async def _publish(
    client: aiomqtt.Client, messages: Iterable[tuple[str, str]], *, retain: bool = False
) -> None:
    """Send in order, a window at a time, so that a distant broker is not one round trip each."""
    unsent = iter(messages)
    while window := list(islice(unsent, _WINDOW)):
        async with anyio.create_task_group() as tasks:
            for topic, payload in window:
                tasks.start_soon(client.publish, topic, payload, 1, retain)


async def _raise_when_lost(client: aiomqtt.Client) -> None:
    # Nothing is subscribed to, but only this tells of a loss while there is nothing to publish.
    async for _ in client.messages:
        pass


def _cut_off(client: aiomqtt.Client) -> None:
    """Close the socket, which aiomqtt leaves open when connecting times out or is cancelled."""
    paho = client._client
    # Its thread may still be connecting, and must not hand a socket to the loop any more.
    paho.on_socket_open = lambda _paho, _data, late_socket: late_socket.close()
    paho.on_socket_register_write = None
    # After whatever that thread has already asked of the loop.
    asyncio.get_running_loop().call_soon(paho._sock_close)


def _password(entry: MqttEntry) -> str | None:
    if entry.password_env is None:
        return entry.password
    if not (password := os.environ.get(entry.password_env)):
        # Not even the name is quoted: it may be a password, put under the wrong key.
        problem = "the environment variable that it names is empty or not set"
        raise site_error("mqtt, password_env", problem, "Set that to the broker's password.")
    return password


def _tls_context(entry: MqttEntry) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=entry.ca_file)
    except OSError as error:
        problem = f"{entry.ca_file} cannot be loaded ({error.strerror})"
        raise site_error("mqtt, ca_file", problem, "Give a PEM file of certificates.") from None
    if entry.cert_file:
        try:
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(entry.cert_file, entry.key_file, password="")
        except OSError as error:
            files = " with ".join(filter(None, (entry.cert_file, entry.key_file)))
            hint = "Give a PEM certificate and its key, which must not be encrypted."
            problem = f"{files} cannot be loaded ({error.strerror})"
            raise site_error("mqtt, cert_file", problem, hint) from None
    return context
