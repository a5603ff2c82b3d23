import asyncio
import errno
import socket

import pytest

from rr_async.acceptor import Acceptor
from tests.support import until
from tests.systems import reset


class FailingListener(socket.socket):
    """Raises each of `errors` once, when a connection is waiting."""

    errors = ()

    def accept(self):
        for error in self.errors:
            raise error
        return super().accept()


def refuse(*args):
    raise NotImplementedError


@pytest.mark.parametrize("has_add_reader", [True, False])
@pytest.mark.parametrize("error", [ConnectionAbortedError(), OSError(errno.EMFILE, "too many")])
async def test_it_goes_on_after_an_error_and_frees_its_port(error, has_add_reader, monkeypatch):
    monkeypatch.setattr("rr_async.acceptor._PAUSE_AFTER_ERROR", 0.01)
    if not has_add_reader:
        monkeypatch.setattr(asyncio.get_running_loop(), "add_reader", refuse)
    listener, peers = FailingListener(fileno=socket.create_server(("127.0.0.1", 0)).detach()), []
    listener.errors, address = iter([error]), listener.getsockname()
    acceptor = Acceptor(listener, lambda sock, peer: (peers.append(peer), sock.close()))
    for count in (1, 2):
        with socket.create_connection(address) as client:
            await until(lambda count=count: len(peers) == count)
            assert peers[-1] == "{}:{}".format(*client.getsockname())
    acceptor.close()
    socket.create_server(address).close()


async def test_connections_that_were_reset_cost_no_pause(monkeypatch):
    monkeypatch.setattr("rr_async.acceptor._PAUSE_AFTER_ERROR", 1000)
    listener, peers = socket.create_server(("127.0.0.1", 0)), []
    acceptor = Acceptor(listener, lambda sock, peer: (peers.append(peer), sock.close()))
    for _ in range(20):
        reset(socket.create_connection(listener.getsockname()))
    with socket.create_connection(listener.getsockname()) as client:
        await until(lambda: "{}:{}".format(*client.getsockname()) in peers)
    acceptor.close()


async def test_each_spell_without_descriptors_is_logged_once(monkeypatch, caplog):
    monkeypatch.setattr("rr_async.acceptor._PAUSE_AFTER_ERROR", 0.001)
    listener, peers = FailingListener(fileno=socket.create_server(("127.0.0.1", 0)).detach()), []
    acceptor = Acceptor(listener, lambda sock, peer: (peers.append(peer), sock.close()))
    for spell in (1, 2):
        listener.errors = iter([OSError(errno.EMFILE, "too many")] * 3)
        with socket.create_connection(listener.getsockname()):
            await until(lambda spell=spell: len(peers) == spell)
        assert caplog.text.count("cannot accept connections for now") == spell
    acceptor.close()
