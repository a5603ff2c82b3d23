"""The routes of the API, without a prefix or authentication."""

from fastapi import APIRouter

from rr_async.service.web.context import GatewayContext
from rr_async.service.web.problems import ErrorHandlingRoute
from rr_async.service.web.routes import client, history, operations, presence


def make_router(gateway: GatewayContext) -> APIRouter:
    router = APIRouter(route_class=ErrorHandlingRoute)
    # Routes are tried in order, and a client calls its route once for each command.
    for module in (client, presence, history, operations):
        module.add_routes(router, gateway)
    return router
