"""The routes for live events and for the history."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Header, Query, Response

from rr_async.service.events import query
from rr_async.service.operations.bodies import UidText
from rr_async.service.operations.failures import RequestError
from rr_async.service.web import models
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import refuse_unknown_parameters, running_feed
from rr_async.service.web.problems import openapi_errors
from rr_async.service.web.stream import EventStream

MAX_UIDS = 100


def add_routes(router: APIRouter, gateway: GatewayContext) -> None:
    @router.get(
        "/events",
        response_class=Response,
        responses={200: {"content": {"text/event-stream": {}}}} | openapi_errors(422, 503),
    )
    async def follow_events(last_event_id: Annotated[str | None, Header()] = None) -> Response:
        """The present state, and then every change, as server-sent events of JSON."""
        return EventStream(gateway, running_feed(gateway), last_event_id or None)

    @router.get(
        "/history",
        responses=openapi_errors(404, 422, 503),
        dependencies=[Depends(refuse_unknown_parameters)],
    )
    async def list_history(
        uid: UidText | None = None,
        reader: Annotated[str | None, Query(description="A present or former name.")] = None,
        zone: Annotated[str | None, Query(description="Only this zone's counts.")] = None,
        type: models.EventType | None = None,
        item: Annotated[
            str | None, Query(description="A library item's id.", pattern=r"\S")
        ] = None,
        since: Annotated[models.TimeText | None, Query(description="Inclusive.")] = None,
        until: Annotated[models.TimeText | None, Query(description="Exclusive.")] = None,
        limit: Annotated[int, Query(ge=1, le=query.MAX_EVENTS)] = 100,
        after: Annotated[str | None, Query(description="The `next` of the last answer.")] = None,
        order: Literal["asc", "desc"] = "asc",
    ) -> models.History:
        """The events that are kept and that pass every filter, a page at a time."""
        feed = running_feed(gateway)
        try:
            parsed = query.Query.parse(
                uid=uid,
                reader=reader,
                zone=zone,
                type=type,
                item=item,
                since=since,
                until=until,
                limit=limit,
                after=after,
                order=order,
            )
            page = await feed.history(parsed)
        except ValueError as error:
            if str(error) == query.UNKNOWN_AFTER_MESSAGE:
                raise RequestError(404, "unknown_event", str(error)) from None
            raise RequestError(422, "invalid_request", str(error)) from None
        return models.History(events=page.events, next=page.next, journal=feed.journal is not None)

    @router.get(
        "/uids",
        responses=openapi_errors(422, 503),
        dependencies=[Depends(refuse_unknown_parameters)],
    )
    async def find_uids(part: Annotated[str, Query(pattern="^[0-9A-Fa-f]{1,20}$")]) -> list[str]:
        """Up to 100 UIDs that hold these digits, of tags that are present or in the history."""
        return await running_feed(gateway).find_uids(part.upper(), MAX_UIDS)
