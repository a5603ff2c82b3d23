"""The routes of the API, without a prefix or any check of rights."""

from fastapi import APIRouter

from rr_async.service.state import GatewayState
from rr_async.service.web.problems import ExplainingRoute
from rr_async.service.web.routes import history, memory, presence, signals


def make_router(gateway: GatewayState) -> APIRouter:
    router = APIRouter(route_class=ExplainingRoute)
    for family in (presence, history, memory, signals):
        family.add_routes(router, gateway)
    return router
