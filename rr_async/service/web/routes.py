"""The routes of the API, without a prefix or any check of rights."""

from typing import Annotated

from fastapi import APIRouter, Header, Query, Response

from rr_async.reader import Reader
from rr_async.service.feed import Feed
from rr_async.service.state import GatewayState
from rr_async.service.web import models
from rr_async.service.web.problems import (
    ExplainingRoute,
    RefusalError,
    documented,
    refusing_bad_arguments,
)
from rr_async.service.web.stream import EventStream
from rr_async.wire.hexadecimal import parse_hex

# A name may hold slashes.
_READER = "/readers/{reader:path}"
_MEMORY = _READER + "/tags/{uid}/memory"
_READ_FAILURES = documented(404, 409, 422, 503, 504)
_ACTION_FAILURES = _READ_FAILURES | documented(424)


def make_router(gateway: GatewayState) -> APIRouter:
    router = APIRouter(route_class=ExplainingRoute)
    _add_state_routes(router, gateway)
    _add_memory_routes(router, gateway)
    _add_signal_routes(router, gateway)
    return router


def running_feed(gateway: GatewayState) -> Feed:
    if gateway.feed is None:
        reason = "the gateway is not running: the app must enter gateway.lifespan"
        raise RefusalError(503, "not_running", reason)
    return gateway.feed


def _find_reader(gateway: GatewayState, name: str) -> Reader:
    running_feed(gateway)
    try:
        return gateway.site.reader(name)
    except KeyError as error:
        raise RefusalError(404, "unknown_reader", error.args[0]) from None


def _add_state_routes(router: APIRouter, gateway: GatewayState) -> None:
    site = gateway.site

    @router.get("/buses")
    async def list_buses() -> list[models.BusState]:
        running_feed(gateway)
        stats = {name: bus.stats for name, bus in site.buses.items()}
        return [
            models.BusState(
                name=name,
                url=bus.url,
                connected=bus.connected,
                exchanges=stats[name].exchanges,
                timeouts=stats[name].timeouts,
                crc_errors=stats[name].crc_errors,
            )
            for name, bus in site.buses.items()
        ]

    @router.get("/readers")
    async def list_readers() -> list[models.ReaderState]:
        feed, found = running_feed(gateway), []
        stats = {name: bus.stats.readers for name, bus in site.buses.items()}
        for name, reader in site.readers.items():
            bus, state = site.bus_name_of(reader), feed.readers[name]
            counts = stats[bus].get(reader.address)
            found.append(
                models.ReaderState(
                    name=name,
                    bus=bus,
                    address=reader.address,
                    model=reader.model,
                    online=state.online,
                    reason=state.reason,
                    tags=sorted(state.tags),
                    exchanges=counts.exchanges if counts else 0,
                    timeouts=counts.timeouts if counts else 0,
                    mean_latency=counts.mean_latency if counts else 0.0,
                )
            )
        return found

    @router.get("/tags", responses=documented(404, 422))
    async def list_tags(
        reader: Annotated[str | None, Query(description="Only those at this reader.")] = None,
    ) -> list[models.TagState]:
        """The tags that are present. This sends nothing to any reader."""
        if reader is not None:
            _find_reader(gateway, reader)
        return [
            models.TagState(**arrival, since=arrival["time"], stale=not state.online)
            for name, state in running_feed(gateway).readers.items()
            if reader in (None, name)
            for arrival in state.tags.values()
        ]

    @router.get(
        "/events",
        response_class=Response,
        responses={200: {"content": {"text/event-stream": {}}}} | documented(422, 503),
    )
    async def follow_events(last_event_id: Annotated[str | None, Header()] = None) -> Response:
        """The present state, and then every change, as server-sent events of JSON."""
        return EventStream(gateway, running_feed(gateway), last_event_id or None)


def _add_memory_routes(router: APIRouter, gateway: GatewayState) -> None:
    @router.get(_MEMORY, responses=_READ_FAILURES)
    async def read_memory(
        reader: str,
        uid: str,
        response: Response,
        offset: int = 0,
        length: Annotated[int | None, Query(description="The default is to the end.")] = None,
        blocks: int | None = None,
        block_size: int | None = None,
    ) -> models.Memory:
        """Read an ISO15693 tag. `blocks` and `block_size` are for chips that do not tell them."""
        with refusing_bad_arguments():
            tag = _find_reader(gateway, reader).tag(uid, blocks=blocks, block_size=block_size)
            data = await tag.read(offset, length)
        response.headers["Cache-Control"] = "no-store"
        return models.Memory(uid=str(tag.uid), offset=offset, data=data.hex().upper())

    @router.put(_MEMORY, status_code=204, responses=_ACTION_FAILURES)
    async def write_memory(reader: str, uid: str, write: models.MemoryWrite) -> None:
        """Write to an ISO15693 tag, keep the bytes around the range, and read it back."""
        with refusing_bad_arguments():
            tag = _find_reader(gateway, reader).tag(
                uid, blocks=write.blocks, block_size=write.block_size
            )
            await tag.write(write.offset, parse_hex(write.data), allow_special=write.allow_special)


def _add_signal_routes(router: APIRouter, gateway: GatewayState) -> None:
    @router.put(_READER + "/relay", status_code=204, responses=_ACTION_FAILURES)
    async def set_relay(reader: str, relay: models.Relay) -> None:
        """Switch the relay of an RR9001 or RR9201."""
        await _find_reader(gateway, reader).set_relay(relay.active)

    @router.put(_READER + "/outputs", status_code=204, responses=_ACTION_FAILURES)
    async def set_outputs(reader: str, outputs: models.Outputs) -> None:
        """Set both outputs of an RR9001 or RR9201."""
        await _find_reader(gateway, reader).set_outputs(outputs.output1, outputs.output2)

    @router.post(_READER + "/beep", status_code=204, responses=_ACTION_FAILURES)
    async def beep(reader: str, pattern: models.Beep) -> None:
        """Sound the buzzer of an RR3036."""
        with refusing_bad_arguments():
            await _find_reader(gateway, reader).beep(pattern.on, pattern.off, pattern.times)
