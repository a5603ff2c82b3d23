"""What HTTP and MQTT need to know of an operation."""

from collections.abc import Awaitable, Callable
from inspect import Parameter, signature
from typing import Any, Literal

from attrs import frozen
from pydantic import BaseModel

from rr_async.monitor.zones import Zone
from rr_async.reader import Reader
from rr_async.service.config.schema import no_such
from rr_async.service.config.site import Site, zones_on
from rr_async.service.feed.feed import Feed
from rr_async.service.operations.failures import RequestError


@frozen
class Context:
    """The running gateway, as an operation sees it."""

    site: Site
    feed: Feed

    def reader(self, name: str) -> Reader:
        try:
            return self.site.reader(name)
        except KeyError as error:
            raise RequestError(404, "unknown_reader", error.args[0]) from None

    def zone(self, name: str) -> Zone:
        if name not in (zones := zones_on(self.site)):
            raise RequestError(404, "unknown_zone", no_such("zone", name, zones).args[0])
        return zones[name]


@frozen
class Operation:
    """A function, with its name in MQTT's topics and its route.

    The function takes a `Context`, the texts in the route's path, and any other fields as one model
    called `body`. It returns None, or its answer as a model or as plain JSON values. Its name, its
    annotations and its docstring go into the OpenAPI document.
    """

    name: str
    method: Literal["GET", "PUT", "POST"]
    path: str
    run: Callable[..., Awaitable[Any]]
    # Whether it does no harm if it runs twice, although it is no GET.
    is_repeatable: bool = False

    @property
    def only_reads(self) -> bool:
        return self.method == "GET"

    @property
    def path_parameters(self) -> list[Parameter]:
        _, *parameters = signature(self.run).parameters.values()
        return [parameter for parameter in parameters if parameter.name != "body"]

    @property
    def body_model(self) -> type[BaseModel] | None:
        body = signature(self.run).parameters.get("body")
        return None if body is None else body.annotation
