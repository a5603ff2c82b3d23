"""The routes for buses, readers, zones and present tags. They send nothing to any reader."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query

from rr_async.service.config.site import zones_on
from rr_async.service.events.records import item_id_of
from rr_async.service.feed.reader_status import status_of
from rr_async.service.feed.zone_status import zone_status
from rr_async.service.operations.bodies import TagState, UidText
from rr_async.service.operations.failures import RequestError, refusing_bad_arguments
from rr_async.service.web import models
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import (
    feed_after_first_look,
    operation_context,
    refuse_unknown_parameters,
    running_feed,
)
from rr_async.service.web.problems import openapi_errors
from rr_async.wire.text import strip_invisible
from rr_async.wire.uid import Uid


def add_routes(router: APIRouter, gateway: GatewayContext) -> None:
    @router.get("/buses", responses=openapi_errors(503))
    async def list_buses() -> list[models.BusState]:
        running_feed(gateway)
        stats = {name: bus.stats for name, bus in gateway.site.buses.items()}
        return [
            models.BusState(
                name=name,
                url=bus.url,
                connected=bus.connected,
                refusal=bus.refusal,
                exchanges=stats[name].exchanges,
                timeouts=stats[name].timeouts,
                crc_errors=stats[name].crc_errors,
                unasked_replies=stats[name].unasked_replies,
            )
            for name, bus in gateway.site.buses.items()
        ]

    @router.get("/readers", responses=openapi_errors(503))
    async def list_readers() -> list[models.ReaderState]:
        feed, found = running_feed(gateway), []
        stats = {name: bus.stats.readers for name, bus in gateway.site.buses.items()}
        for name, reader in gateway.site.readers.items():
            bus, state = gateway.site.bus_name_of(reader), feed.readers[name]
            counts, status = stats[bus].get(reader.address), status_of(gateway.site, name)
            found.append(
                models.ReaderState(
                    name=name,
                    bus=bus,
                    address=reader.address,
                    model=reader.model,
                    online=status.online,
                    reason=status.reason,
                    tags=sorted(state.tags),
                    stale=state.stale or not status.online,
                    input=status.input,
                    exchanges=counts.exchanges if counts else 0,
                    timeouts=counts.timeouts if counts else 0,
                    mean_latency=counts.mean_latency if counts else 0.0,
                    failed_exchange_share=counts.failed_exchange_share if counts else 0.0,
                    missed_check_share=status.missed_check_share,
                )
            )
        return found

    @router.get("/zones", responses=openapi_errors(503))
    async def list_zones() -> list[models.ZoneState]:
        """Each zone with its door, its stock at the last count, and what is out."""
        site, state = gateway.site, running_feed(gateway).readers
        return [models.ZoneState(**zone_status(site, state, it)) for it in zones_on(site).values()]

    @router.get("/tags", responses=openapi_errors(404, 422, 503))
    async def list_tags(
        reader: Annotated[str | None, Query(description="Only those at this reader.")] = None,
        uid: Annotated[UidText | None, Query(description="Only this tag.")] = None,
        zone: Annotated[str | None, Query(description="Only those at its readers.")] = None,
        item: Annotated[str | None, Query(description="A library item's id.")] = None,
    ) -> list[TagState]:
        """The tags that are present, once for each reader that hears them."""
        context, site = operation_context(gateway), gateway.site
        names = None if zone is None else set(map(site.name_of, context.zone(zone).readers))
        if reader is not None:
            context.reader(reader)
            names = {reader} if names is None else names & {reader}
        wanted = None if uid is None else _canonical(uid)
        item_id = None if item is None else strip_invisible(item)
        feed = await feed_after_first_look(
            gateway, [name for name in site.readers if not names or name in names]
        )
        return [
            TagState(**arrival, since=arrival["time"], stale=state.stale)
            for name, state in feed.readers.items()
            if names is None or name in names
            for arrival in state.tags.values()
            if wanted in (None, arrival["uid"]) and item_id in (None, item_id_of(arrival))
        ]

    @router.get(
        "/tags/{uid}",
        responses=openapi_errors(404, 422, 503),
        dependencies=[Depends(refuse_unknown_parameters)],
    )
    async def find_tag(uid: UidText) -> models.Whereabouts:
        """Where a tag is, or else where and when it was last seen."""
        uid = _canonical(uid)
        feed = await feed_after_first_look(gateway, list(gateway.site.readers))
        if (event := await feed.last_seen(uid)) is None:
            kept = "in the journal" if feed.journal else "among the latest events of this run"
            reason = f"no reader has {uid}, and it is not {kept}"
            if stale_count := sum(state.stale for state in feed.readers.values()):
                reason += f". But {stale_count} of the readers are offline or starting"
            raise RequestError(404, "unknown_tag", reason)
        is_present = event["type"] == "tag_arrived"
        return models.Whereabouts(
            **event,
            present=is_present,
            readers=[name for name, state in feed.readers.items() if uid in state.tags],
            since=event["time"] if is_present else None,
            last_seen=None if is_present else event["time"],
            stale=is_present and feed.readers[event["reader"]].stale,
        )


def _canonical(uid: str) -> str:
    with refusing_bad_arguments():
        return str(Uid(uid))
