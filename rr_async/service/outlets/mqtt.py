"""Publish a feed to an MQTT broker, and keep its events while the broker is unreachable."""

import asyncio
import hashlib
import json
import logging
import os
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import islice
from typing import Any
from urllib.parse import quote

import anyio
import anyio.to_thread
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from rr_async.service.config.schema import MqttEntry
from rr_async.service.config.site import Site
from rr_async.service.config.site_file import site_error
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.subscription import EncodedEvent
from rr_async.service.outlets.broker import BrokerConnection

logger = logging.getLogger("rr_async.mqtt")

# Seconds before each attempt to connect, after failures in a row.
_RECONNECT_DELAYS = (0.25, 0.5, 1.0, 2.0, 5.0)
# After a connection that lasted this many seconds, the delays start again from the shortest.
_STABLE_SECONDS = 5.0
# How many messages may wait for their acknowledgement.
_MAX_IN_FLIGHT = 20
# Seconds that a shutdown waits for the broker.
_SHUTDOWN_SECONDS = 2.0
# Keys of the journal's notes: the last acknowledged event, and the readers' retained topics.
_LAST_ID_KEY, _RETAINED_KEY = "mqtt_last_id", "mqtt_retained"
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
    if feed.journal is not None:
        # Commit the publisher's notes first, or a crash could lose a topic or the first events.
        await feed.journal.flush()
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
        self._topic_root = f"{entry.topic_prefix}/{topic_level(entry.gateway)}"
        notes = {} if feed.journal is None else feed.journal.notes
        # With nothing to resume from, tags may have left unannounced: subscribers must start over.
        last_id = notes.get(_LAST_ID_KEY) or feed.id_before_state()
        self._events = feed.subscribe(entry.buffer_size, last_id)
        self._set_note(_LAST_ID_KEY, last_id)
        self._topics = {
            name: f"{self._topic_root}/readers/{topic_level(name)}" for name in site.readers
        }
        # Topics under an earlier prefix or gateway name may now belong to another gateway.
        ours = {
            t for t in notes.get(_RETAINED_KEY, ()) if t.startswith(f"{self._topic_root}/readers/")
        }
        self._obsolete = sorted(ours - set(self._topics.values()))
        self._set_note(_RETAINED_KEY, [*self._topics.values(), *self._obsolete])
        self._unacknowledged: list[EncodedEvent] = []
        self._scope = anyio.CancelScope()
        self._last_problem: str | None = None
        self.connected = False

    @property
    def waiting(self) -> int:
        return self._events.waiting + len(self._unacknowledged)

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
                    self._log_failure(error)
                failures = 0 if anyio.current_time() - started > _STABLE_SECONDS else failures
                await anyio.sleep(_RECONNECT_DELAYS[min(failures, len(_RECONNECT_DELAYS) - 1)])
                failures += 1
        if self.waiting:
            suffix = "" if self._feed.journal is None else ", which wait in the journal"
            logger.warning(
                "stopping with %d events that the broker did not get%s", self.waiting, suffix
            )

    def stop(self) -> None:
        """Make `run` send the waiting events, if the broker is connected, and then return."""
        self._events.close()
        self._scope.deadline = anyio.current_time() + (_SHUTDOWN_SECONDS if self.connected else 0)

    async def _connect_and_publish(self) -> None:
        with BrokerConnection(self._new_client()) as broker:
            await broker.open(self._entry.host, self._port, self._entry.keepalive)
            self.connected, self._last_problem = True, None
            logger.info(
                "publishing to %s:%d under %s/", self._entry.host, self._port, self._topic_root
            )
            try:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(broker.raise_when_lost)
                    await self._publish_until_closed(broker)
                    tasks.cancel_scope.cancel()
                await broker.disconnect()
            finally:
                self.connected = False

    def _new_client(self) -> Client:
        # Always the same, so that a new connection ends a stale one, whose will would otherwise
        # mark a running gateway as offline.
        identifier = "rr" + hashlib.sha256(self._topic_root.encode()).hexdigest()[:20]
        client = Client(CallbackAPIVersion.VERSION2, identifier, reconnect_on_failure=False)
        client.max_inflight_messages = _MAX_IN_FLIGHT
        client.username_pw_set(self._entry.username, self._password)
        client.will_set(f"{self._topic_root}/status", _OFFLINE, qos=1, retain=True)
        if self._tls is not None:
            client.tls_set_context(self._tls)
        return client

    async def _publish_until_closed(self, broker: BrokerConnection) -> None:
        await _publish_retained(broker, ((topic, "") for topic in self._obsolete))
        self._obsolete = []
        self._set_note(_RETAINED_KEY, list(self._topics.values()))
        # A broker that has restarted may have forgotten all that it retained.
        await self._publish_states(broker, self._topics)
        await _publish_retained(broker, [(f"{self._topic_root}/status", _ONLINE)])
        while batch := self._unacknowledged or await self._events.take(_MAX_IN_FLIGHT):
            self._unacknowledged = batch
            events = [(f"{self._topic_root}/events", each.text) for each in batch]
            await broker.publish(events, retain=False)
            self._unacknowledged = []
            self._set_note(_LAST_ID_KEY, batch[-1].record["id"])
            names = {each.record["reader"] for each in batch}
            await self._publish_states(broker, names & self._topics.keys())
        await _publish_retained(broker, [(f"{self._topic_root}/status", _OFFLINE)])

    async def _publish_states(self, broker: BrokerConnection, names: Iterable[str]) -> None:
        states = ((self._topics[name], json.dumps(self._state_of(name))) for name in names)
        await _publish_retained(broker, states)

    def _set_note(self, name: str, value: object) -> None:
        if self._feed.journal is not None:
            self._feed.journal.set_note(name, value)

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

    def _log_failure(self, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        problem = str(error) or type(error).__name__
        if problem != self._last_problem:
            self._last_problem = problem
            capacity = f"up to {self._entry.buffer_size} events can wait"
            logger.warning(
                "no connection to the broker %s:%d (%s). Trying again; %s",
                self._entry.host,
                self._port,
                problem,
                capacity if self._feed.journal is None else "events wait in the journal",
            )


async def _publish_retained(broker: BrokerConnection, messages: Iterable[tuple[str, str]]) -> None:
    """Publish retained messages in batches, so that each does not cost a round trip."""
    unsent = iter(messages)
    while batch := list(islice(unsent, _MAX_IN_FLIGHT)):
        await broker.publish(batch, retain=True)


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
    # Python 3.13 would refuse an authority with no key usage, as Mosquitto's manual makes them.
    # The chain and the name are checked all the same.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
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
