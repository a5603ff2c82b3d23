"""What a gateway shares with its routes. This file needs no optional dependency."""

from typing import Protocol

from attrs import Factory, define

from rr_async.service.config.site import Site
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.subscription import FeedSubscription


class PublisherStatus(Protocol):
    """What the routes show of the MQTT publisher, whose own module needs the extra `mqtt`."""

    @property
    def connected(self) -> bool: ...

    @property
    def waiting(self) -> int: ...

    @property
    def dropped(self) -> int: ...


@define
class GatewayContext:
    """The gateway sets `feed` and `publisher` as it starts. Event streams add themselves."""

    site: Site
    max_subscribers: int
    history: int
    feed: Feed | None = None
    publisher: PublisherStatus | None = None
    streams: set[FeedSubscription] = Factory(set)

    def end_streams(self) -> None:
        for stream in self.streams:
            stream.close()
