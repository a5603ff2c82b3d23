"""Make `Bus.reader` give remote readers, so that the tests of local ones run through a gateway."""

import asyncio
import json

import rr_async as rr
from rr_async.client.backend import RemoteBackend
from rr_async.client.connection import Connection
from rr_async.client.turns import Turns
from rr_async.service.operations.failures import RequestError
from rr_async.service.remote.calls import RemoteCalls, state_of
from rr_async.service.remote.parsing import parse_call
from rr_async.service.web.problems import error_response
from rr_async.service.web.routes.client import AnswerStream
from tests.client.network import Network


class _BareGateway:
    """A gateway's route for calls, without the monitor, whose commands the tests would count."""

    def __init__(self):
        self.calls, self.network = RemoteCalls(), Network(self.app)
        self.connection = Connection("http://gateway.invalid", {}, None)
        self.local, self.remote = {}, {}

    async def app(self, scope, receive, send):
        try:
            call = parse_call(json.loads((await receive())["body"]))
            response = AnswerStream(self.calls, self.local[call.reader], call)
        except RequestError as refusal:
            response = error_response(refusal.status, **refusal.body)
        await response(scope, receive, send)

    def reader_for(self, local):
        if local not in self.remote:
            self.local[name := str(len(self.local))] = local
            backend = RemoteBackend(self.connection, name)
            backend.start(state_of(local), Turns(asyncio.Semaphore(255)))
            self.remote[local] = rr.Reader(backend)
        return self.remote[local]

    def open(self):
        self.connection._transport = self.network.transport()
        self.connection._loop = asyncio.get_running_loop()

    async def aclose(self):
        await self.calls.aclose()
        await self.connection.aclose()
        await self.network.aclose()


class RemoteBus(rr.Bus):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.gateway = _BareGateway()

    def reader(self, address, model=None):
        return self.gateway.reader_for(super().reader(address, model))

    async def open(self, **options):
        await super().open(**options)
        self.gateway.open()

    async def aclose(self):
        await self.gateway.aclose()
        await super().aclose()
