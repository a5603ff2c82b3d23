"""One connection to an MQTT broker.

paho runs on a thread of its own. So it needs no `add_reader`, which Windows' loop lacks, and a name
lookup or a handshake that hangs delays neither the loop nor the end of the process.
"""

import asyncio
import selectors
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

from attrs import frozen
from paho.mqtt.client import MQTT_ERR_CONN_LOST, Client, MQTTMessage, error_string
from paho.mqtt.reasoncodes import ReasonCode

# Seconds that the broker has to acknowledge something, once the socket is open.
_TIMEOUT = 10.0
# Messages beyond this many, which the event loop has not yet taken, are dropped.
_MAX_RECEIVED = 256
# After the process was frozen or asleep for this many seconds, the socket may hold old messages.
_MAX_STALL = 5.0


@frozen
class Received:
    topic: str
    payload: bytes
    is_retained: bool
    # Seconds since it came off the socket.
    age: float


class ClosedByBrokerError(ConnectionError):
    """The broker accepted the socket, and closed it with no word of why."""


class BrokerConnection:
    """Use it as a context manager. Without `disconnect`, the broker sends the last will."""

    def __init__(self, client: Client) -> None:
        self._client = client
        client.on_connect = self._on_connect
        client.on_publish = lambda *_: self._call_on_loop(self._acknowledge)
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        self._receive: Callable[[Received], None] | None = None
        self._room_to_receive = threading.BoundedSemaphore(_MAX_RECEIVED)
        self._is_subscribed = False
        self._loop = asyncio.get_running_loop()
        self._jobs: deque[Callable[[], object]] = deque()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._is_closed = False
        self._address = ""
        # A broker acknowledges in order, so two counts show what it has.
        self._expected_acks = self._acks = 0
        self._failure: Exception | None = None
        self._changed = asyncio.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._is_closed = True
        self._wake_writer.close()

    @property
    def has_hung_up(self) -> bool:
        return isinstance(self._failure, ClosedByBrokerError)

    async def open(self, host: str, port: int, keepalive: int) -> None:
        # One for the socket, and one for the broker's acceptance.
        self._expected_acks = 2
        self._address = f"{host}:{port}"
        arguments = host, port, keepalive
        threading.Thread(None, self._run, "rr_async mqtt", arguments, daemon=True).start()
        await self._wait_until(lambda: self._acks > 0)
        await self._wait_for_broker()

    async def publish(self, messages: Sequence[tuple[str, str]], *, retain: bool) -> None:
        """Send topics with their payloads at QoS 1, and wait until the broker has them all."""
        self._expected_acks += len(messages)
        self._call_on_thread(lambda: [self._client.publish(*each, 1, retain) for each in messages])
        await self._wait_for_broker()

    async def subscribe(self, topics: str, receive: Callable[[Received], None]) -> bool:
        """Return whether the broker agrees. Publish nothing meanwhile."""
        self._receive = receive
        self._expected_acks += 1
        self._call_on_thread(lambda: self._client.subscribe(topics, 1))
        await self._wait_for_broker()
        return self._is_subscribed

    async def disconnect(self) -> None:
        self._call_on_thread(self._client.disconnect)
        with suppress(OSError):
            await self.raise_when_lost()

    async def raise_when_lost(self) -> None:
        await self._wait_until(lambda: False)

    # These run on the event loop.

    async def _wait_for_broker(self) -> None:
        expected = self._expected_acks
        try:
            async with asyncio.timeout(_TIMEOUT):
                await self._wait_until(lambda: self._acks >= expected)
        except TimeoutError:
            raise TimeoutError(f"it does not answer at {self._address}") from None

    async def _wait_until(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            if self._failure is not None:
                raise self._failure
            await self._changed.wait()

    def _call_on_thread(self, job: Callable[[], object]) -> None:
        self._jobs.append(job)
        # If the thread has ended, its failure is on the way.
        with suppress(OSError):
            self._wake_writer.send(b"!")

    def _acknowledge(self) -> None:
        self._acks += 1
        self._changed.set()
        self._changed.clear()

    def _pass_on(self, topic: str, message: MQTTMessage, received_at: float) -> None:
        self._room_to_receive.release()
        if self._receive is not None and not self._is_closed:
            age = time.monotonic() - received_at
            self._receive(Received(topic, bytes(message.payload), bool(message.retain), age))

    def _fail(self, failure: Exception) -> None:
        self._failure = self._failure or failure
        self._changed.set()

    # These run on the connection's thread.

    def _run(self, host: str, port: int, keepalive: int) -> None:
        try:
            with self._wake_reader:
                self._client.connect(host, port, keepalive)
                sock: Any = self._client.socket()
                if sock is None:
                    raise ClosedByBrokerError
                with sock:
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._call_on_loop(self._acknowledge)
                    self._run_network_loop(sock)
        except ClosedByBrokerError:
            self._call_on_loop(self._fail, ClosedByBrokerError(f"it hung up at {self._address}"))
        except Exception as error:
            # Pass a new error: this one's traceback would keep a failed handshake's socket open.
            self._call_on_loop(self._fail, self._no_connection(str(error) or type(error).__name__))

    def _run_network_loop(self, sock: socket.socket) -> None:
        """Replace paho's own loop, which fails once a process has over 1024 files open."""
        client = self._client
        with selectors.DefaultSelector() as selector:
            selector.register(self._wake_reader, selectors.EVENT_READ)
            selector.register(sock, selectors.EVENT_READ)
            last_turn = time.time()
            while not self._is_closed:
                writing = selectors.EVENT_WRITE if client.want_write() else 0
                selector.modify(sock, selectors.EVENT_READ | writing)
                has_bytes = isinstance(sock, ssl.SSLSocket) and sock.pending()
                if any(
                    key.fileobj is self._wake_reader
                    for key, _ in selector.select(0 if has_bytes else 1)
                ):
                    self._wake_reader.recv(4096)
                # This clock, unlike the monotonic one, goes on while the machine sleeps.
                previous_turn, last_turn = last_turn, time.time()
                if last_turn - previous_turn > _MAX_STALL and self._receive is not None:
                    raise ConnectionError("this process was stalled, so requests may be old")
                while self._jobs:
                    self._jobs.popleft()()
                code = client.loop_read() or client.loop_write() or client.loop_misc()
                if code and code != MQTT_ERR_CONN_LOST:
                    raise ConnectionError(error_string(code).rstrip("."))
                if code or client.socket() is None:
                    raise ClosedByBrokerError

    def _on_connect(
        self, _client: Client, _data: Any, _flags: Any, code: ReasonCode, _: Any
    ) -> None:
        if code.is_failure:
            self._call_on_loop(self._fail, self._no_connection(str(code)))
        else:
            self._call_on_loop(self._acknowledge)

    def _on_subscribe(
        self, _client: Client, _data: Any, _id: int, codes: list[ReasonCode], _: Any
    ) -> None:
        self._is_subscribed = not any(code.is_failure for code in codes)
        self._call_on_loop(self._acknowledge)

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        topic = message.topic
        if self._room_to_receive.acquire(blocking=False):
            self._call_on_loop(self._pass_on, topic, message, time.monotonic())

    def _no_connection(self, cause: str) -> ConnectionError:
        return ConnectionError(f"no connection to {self._address} ({cause})")

    def _call_on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        # The loop may have ended while this thread was still connecting.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback, *arguments)
