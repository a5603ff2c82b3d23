"""Run the app under uvicorn, on an address that is safe for it."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import anyio
import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rr_async.acceptor import Acceptor
from rr_async.service.web.access import Token, is_loopback
from rr_async.service.web.connection import HttpConnection
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.problems import error_response

TOKEN_VARIABLE = "RR_ASYNC_TOKEN"
# Room for the streams and as many requests again, under the usual limit of 1024 open files.
MAX_CONNECTIONS = 512
# Seconds that a shutdown waits for running requests. Clients that read nothing get half of it.
_SHUTDOWN_SECONDS = 2


def token_from_environment() -> Token | None:
    if (text := os.environ.get(TOKEN_VARIABLE)) is None:
        return None
    text = text.strip()
    # An empty one is most likely a failed attempt to set it, so it does not mean "no token".
    if not (text and text.isascii() and text.isprintable() and " " not in text):
        raise ValueError(
            f"{TOKEN_VARIABLE} must be ASCII letters, digits and signs, without spaces, "
            "and not empty. Correct it, or unset it."
        )
    return Token(text)


def listen(host: str, port: int, token: Token | None) -> socket.socket:
    """Bind the address early, so that a failure comes before any reader's port is opened."""
    family, kind, protocol, _, address = socket.getaddrinfo(
        host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
    )[0]
    if token is None and not is_loopback(str(address[0])):
        raise ValueError(
            f"other machines could reach {host or 'every address'}, and a relay may open a door. "
            f"Set {TOKEN_VARIABLE} to a long random secret, or leave out --host."
        )
    # asyncio turns off Nagle's delay only on sockets whose protocol is named.
    listener = socket.socket(family, kind, protocol)
    try:
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(MAX_CONNECTIONS)
    except OSError:
        listener.close()
        raise
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Server(uvicorn.Server):
    """Accepts its connections itself, as on Windows asyncio would stop at one that was reset."""

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config)
        self._listener = listener
        self._acceptor: Acceptor | None = None
        self._connecting: set[asyncio.Task[None]] = set()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        self._listener.listen(self.config.backlog)
        self._acceptor = Acceptor(self._listener, self._on_accept)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.stop_accepting()
        await asyncio.gather(*self._connecting)
        await super().shutdown()

    def stop_accepting(self) -> None:
        """Older releases of uvicorn skip `shutdown` if they are stopped while they start."""
        if self._acceptor is not None:
            self._acceptor.close()

    def _on_accept(self, accepted: socket.socket, peer: str) -> None:
        task = asyncio.create_task(self._connect(accepted))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)

    async def _connect(self, accepted: socket.socket) -> None:
        connection = HttpConnection(self.config, self.server_state, app_state={})
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, accepted)
        except OSError:
            accepted.close()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the caller, who has the site to close as well."""
        yield


def _answer_cancelled_requests(app: ASGIApp) -> ASGIApp:
    """Answer requests that uvicorn cancels at shutdown. Clients would retry after its own 500."""

    async def wrapped_app(scope: Scope, receive: Receive, send: Send) -> None:
        is_answering = False

        async def answer(message: Message) -> None:
            nonlocal is_answering
            is_answering = True
            await send(message)

        try:
            await app(scope, receive, answer)
        except asyncio.CancelledError:
            if is_answering:
                return
            status, name = (
                (503, "not_running") if scope["method"] == "GET" else (424, "outcome_unknown")
            )
            reason = "the gateway stopped before the request had run to its end"
            await error_response(status, name, reason)(scope, receive, send)

    return wrapped_app


@asynccontextmanager
async def serving(
    app: ASGIApp, gateway: GatewayContext, listener: socket.socket
) -> AsyncIterator[None]:
    """Serve while the block runs. The block must be inside the gateway's lifespan."""
    server = _Server(
        uvicorn.Config(
            _answer_cancelled_requests(app),
            lifespan="off",
            http=HttpConnection,
            ws="none",
            log_config=None,
            # A client may put its token in a URL by mistake.
            access_log=False,
            server_header=False,
            limit_concurrency=MAX_CONNECTIONS + 1,
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        ),
        listener,
    )
    task = asyncio.create_task(server.serve(), name="rr_async http")
    try:
        yield
    finally:
        server.should_exit = True
        gateway.end_streams()
        loop = asyncio.get_running_loop()
        timer = loop.call_later(_SHUTDOWN_SECONDS / 2, _drop_stalled_clients, server)
        with anyio.CancelScope(shield=True):
            try:
                await task
            finally:
                timer.cancel()
                server.stop_accepting()
                await _end_requests(server)


def _drop_stalled_clients(server: uvicorn.Server) -> None:
    """Else uvicorn would cancel their responses, and log each as an error of the app."""
    for connection in list(server.server_state.connections):
        if connection.transport.get_write_buffer_size():
            connection.transport.abort()


async def _end_requests(server: uvicorn.Server) -> None:
    """End all requests before the buses close, even if a second signal cut the shutdown short."""
    if unfinished := server.server_state.tasks:
        for request in unfinished:
            if not request.cancelling():
                request.cancel()
        await asyncio.wait(unfinished, timeout=_SHUTDOWN_SECONDS)
    # uvicorn leaves open the connections whose clients have stopped reading.
    for connection in list(server.server_state.connections):
        connection.transport.abort()
