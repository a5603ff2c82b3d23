"""Publish events, the retained states and the gateway's status to an MQTT broker, and answers."""

import asyncio
import hashlib
import json
import logging
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager
from typing import Any, Self

import anyio
import anyio.to_thread
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from rr_async.service.config.schema import MqttEntry
from rr_async.service.config.site import Site
from rr_async.service.events.ids import is_change
from rr_async.service.extras import requires_extra
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.subscription import EncodedEvent
from rr_async.service.outlets.cursors import Cursors, destination_key
from rr_async.service.outlets.delivery import Destination, RefusedEventError
from rr_async.service.outlets.mqtt.connection import BrokerConnection, ClosedByBrokerError
from rr_async.service.outlets.mqtt.refusals import Message, RefusedMessageFinder
from rr_async.service.outlets.mqtt.responses import Responses
from rr_async.service.outlets.mqtt.states import StateTopics, topic_level
from rr_async.service.outlets.settings import secret_from_environment, tls_context

# How many messages may wait for their acknowledgement.
_MAX_IN_FLIGHT = 20
# Keys of the journal's notes: the retained topics, and the cursor of earlier releases.
_RETAINED_KEY, _OLD_CURSOR_KEY = "mqtt_retained", "mqtt_last_id"
_OFFLINE, _ONLINE = (json.dumps({"online": online}) for online in (False, True))
_CONTENTS_OMITTED = "what the tag holds is left out, as the broker refuses so large a message"
_STOCK_OMITTED = "the stock is left out, as the broker refuses so large a message"


class MqttDestination(Destination):
    kind = "mqtt"
    logger = logging.getLogger("rr_async.mqtt")
    retry_delays = (0.25, 0.5, 1.0, 2.0, 5.0)

    @classmethod
    async def create(cls, site: Site, entry: MqttEntry, feed: Feed) -> Self:
        files = entry.ca_file, entry.cert_file, entry.key_file
        tls = await anyio.to_thread.run_sync(tls_context, "mqtt", *files) if entry.tls else None
        return cls(site, entry, feed, tls)

    def __init__(
        self, site: Site, entry: MqttEntry, feed: Feed, tls: ssl.SSLContext | None
    ) -> None:
        self._entry = entry
        self._feed = feed
        self._tls = tls
        self._password = entry.password
        if entry.password_env is not None:
            self._password = secret_from_environment(
                entry.password_env, "mqtt, password_env", "the broker's password"
            )
        self._port = entry.port or (8883 if entry.tls else 1883)
        self._root = root = f"{entry.topic_prefix}/{topic_level(entry.gateway)}"
        self.label = "the broker"
        self.key = destination_key(entry.host, self._port, root)
        self.buffer_size = entry.buffer_size
        self._has_news = asyncio.Event()
        self._refusals = RefusedMessageFinder()
        self._states = StateTopics(site, feed, root, self._refusals, self._has_news.set)
        notes = {} if feed.journal is None else feed.journal.notes
        # Topics under an earlier prefix or gateway name may now belong to another gateway.
        ours = {t for t in notes.get(_RETAINED_KEY, ()) if t.startswith(self._states.prefixes)}
        self._old_cursor: str | None = notes.get(_OLD_CURSOR_KEY) if ours else None
        self._obsolete = sorted(ours - set(self._states.topics))
        self._set_note(_RETAINED_KEY, [*self._states.topics, *self._obsolete])
        self._connection: BrokerConnection | None = None
        # One batch is on its way at a time, so that a hang-up has few suspects.
        self._publishing = asyncio.Lock()
        self._retains = True
        self._responses = Responses(root, self._refusals)
        self._commands = None
        if entry.commands:
            with requires_extra("mqtt"):
                from rr_async.service.operations.operation import Context
                from rr_async.service.outlets.mqtt.commands import Commands
            self._commands = Commands(entry.commands, Context(site, feed), self._respond)

    @property
    def is_working(self) -> bool:
        return self._connection is not None

    def take_over_cursor(self, cursors: Cursors) -> None:
        if self._old_cursor is not None:
            cursors.advance(self.key, self._old_cursor)
        self._set_note(_OLD_CURSOR_KEY, None)

    @asynccontextmanager
    async def session(self) -> AsyncIterator[None]:
        with await self._connect() as connection:
            self.logger.info("publishing to %s under %s/", self._address, self._root)
            self._connection = connection
            try:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(connection.raise_when_lost)
                    tasks.start_soon(self._publish_answers_and_states, connection)
                    yield
                    await self.finish()
                    await self._publish_responses(connection)
                    await self._publish_states(connection, self._retains)
                    tasks.cancel_scope.cancel()
                await self._publish_status(connection, _OFFLINE, self._retains)
                await connection.disconnect()
            except Exception:
                self._note_loss(connection)
                raise
            finally:
                self._connection = None

    async def send(self, events: Sequence[EncodedEvent]) -> int:
        assert self._connection is not None
        messages = [self._event_message(event) for event in events]
        if self._refusals.is_refused(messages[0]) and is_change(events[0].record):
            self._refusals.forget(messages[0])
            raise RefusedEventError
        async with self._publishing:
            return await self._publish(self._connection, messages, retain=False)

    async def finish(self) -> None:
        if self._commands is not None:
            await self._commands.wait_until_idle()

    # Connecting

    @property
    def _address(self) -> str:
        return f"{self._entry.host}:{self._port}"

    async def _connect(self) -> BrokerConnection:
        """Use retained messages, unless the broker twice hangs up only when they are used."""
        try:
            return await self._open(retain=True)
        except ClosedByBrokerError:
            pass
        try:
            with await self._open(retain=False, is_trial=True) as trial:
                await trial.disconnect()
        except ClosedByBrokerError as error:
            hint = "Check that it speaks MQTT 3.1.1 with this tls setting, and its max_qos"
            raise ClosedByBrokerError(f"{error} before it took any event. {hint}") from None
        try:
            return await self._open(retain=True)
        except ClosedByBrokerError:
            return await self._open(retain=False)

    async def _open(self, *, retain: bool, is_trial: bool = False) -> BrokerConnection:
        """Connect, and publish the state. A broker that has restarted may have forgotten it."""
        with ExitStack() as stack:
            connection = stack.enter_context(BrokerConnection(self._new_client(retain)))
            try:
                await connection.open(self._entry.host, self._port, self._entry.keepalive)
                if retain:
                    await self._clear_obsolete_topics(connection)
                self._states.outdate(self._states.topics)
                await self._publish_states(connection, retain)
                if not is_trial:
                    await self._subscribe(connection)
                await self._publish_status(connection, _ONLINE, retain)
            except Exception:
                self._note_loss(connection)
                raise
            stack.pop_all()
        if not is_trial:
            if self._retains and not retain:
                self.logger.warning(
                    "the broker refuses retained messages, as Mosquitto does with "
                    "retain_available false. States are published without retaining them"
                )
            self._retains = retain
        return connection

    async def _subscribe(self, connection: BrokerConnection) -> None:
        topics = f"{self._root}/request/+"
        if self._commands and not await connection.subscribe(topics, self._commands.handle):
            self.logger.warning("the broker refuses to send %s: check its access rules", topics)

    def _new_client(self, retain: bool) -> Client:
        # Always the same, so that a new connection ends a stale one, whose will would otherwise
        # mark a running gateway as offline.
        identifier = "rr" + hashlib.sha256(self._root.encode()).hexdigest()[:20]
        # With a clean session, the broker queues no request while the gateway is away.
        client = Client(
            CallbackAPIVersion.VERSION2, identifier, clean_session=True, reconnect_on_failure=False
        )
        client.max_inflight_messages = _MAX_IN_FLIGHT
        client.username_pw_set(self._entry.username, self._password)
        client.will_set(f"{self._root}/status", _OFFLINE, qos=1, retain=retain)
        if self._tls is not None:
            client.tls_set_context(self._tls)
        return client

    def _note_loss(self, connection: BrokerConnection) -> None:
        if refused := self._refusals.connection_lost(hung_up=connection.has_hung_up):
            self.logger.warning(
                "the broker %s refuses a message of %d bytes to %s: it hangs up each time. "
                "Raise its limit, which is max_packet_size in Mosquitto, or check its access rules",
                self._address,
                len(refused.payload),
                refused.topic,
            )

    # Publishing

    async def _publish(
        self, connection: BrokerConnection, messages: Sequence[Message], *, retain: bool
    ) -> int:
        """Publish the first of these, or several, and return how many. Hold `_publishing`."""
        batch = self._refusals.begin(messages[:_MAX_IN_FLIGHT])
        await connection.publish([(each.topic, each.payload) for each in batch], retain=retain)
        self._refusals.acknowledged()
        return len(batch)

    async def _publish_status(
        self, connection: BrokerConnection, status: str, retain: bool
    ) -> None:
        await connection.publish([(f"{self._root}/status", status)], retain=retain)

    async def _clear_obsolete_topics(self, connection: BrokerConnection) -> None:
        while topics := self._obsolete[:_MAX_IN_FLIGHT]:
            await connection.publish([(topic, "") for topic in topics], retain=True)
            del self._obsolete[:_MAX_IN_FLIGHT]
        self._set_note(_RETAINED_KEY, self._states.topics)

    async def _publish_answers_and_states(self, connection: BrokerConnection) -> None:
        while True:
            self._has_news.clear()
            await self._publish_responses(connection)
            await self._publish_states(connection, self._retains)
            await self._has_news.wait()

    def _respond(self, operation: str, answer: dict[str, Any]) -> None:
        self._responses.add(operation, answer)
        self._has_news.set()

    async def _publish_responses(self, connection: BrokerConnection) -> None:
        while True:
            async with self._publishing:
                if not (messages := self._responses.first(_MAX_IN_FLIGHT)):
                    return
                count = await self._publish(connection, messages, retain=False)
                self._responses.remove(messages[:count])

    async def _publish_states(self, connection: BrokerConnection, retain: bool) -> None:
        while True:
            async with self._publishing:
                if not (messages := self._states.take(_MAX_IN_FLIGHT)):
                    return
                count = await self._publish(connection, messages, retain=retain)
                self._states.outdate([message.topic for message in messages[count:]])

    def _event_message(self, event: EncodedEvent) -> Message:
        """A change is sent whole or not at all. An event that repeats the state may be cut."""
        record = event.record
        message = Message(f"{self._root}/events", event.text, record["id"])
        has_payload = record["data"] or record["contents"] or record["added"]
        if is_change(record) or not (has_payload and self._refusals.is_too_large(message)):
            return message
        error = _CONTENTS_OMITTED if record["zone"] is None else _STOCK_OMITTED
        short = record | {"data": None, "contents": None, "added": None, "error": error}
        return Message(message.topic, EncodedEvent.from_record(short).text, message.key)

    def _set_note(self, name: str, value: object) -> None:
        if self._feed.journal is not None:
            self._feed.journal.set_note(name, value)
