"""What a gateway shares with its routes."""

from typing import Protocol

from attrs import Factory, define

from rr_async.service.config.site import Site
from rr_async.service.events.subscription import Subscription
from rr_async.service.feed import Feed


class PublisherStatus(Protocol):
    """What the routes show of the MQTT publisher, whose module needs another extra."""

    @property
    def connected(self) -> bool: ...

    @property
    def waiting(self) -> int: ...

    @property
    def dropped(self) -> int: ...


@define
class GatewayState:
    """The gateway sets `feed` and `publisher` as it starts. Each event stream lists itself."""

    site: Site
    max_subscribers: int
    history: int
    feed: Feed | None = None
    publisher: PublisherStatus | None = None
    streams: set[Subscription] = Factory(set)

    def end_streams(self) -> None:
        for stream in self.streams:
            stream.close()
