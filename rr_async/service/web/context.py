"""What a gateway shares with its routes. This file needs no optional dependency."""

from attrs import Factory, define

from rr_async.service.config.site import Site
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.subscription import FeedSubscription
from rr_async.service.outlets.delivery import Outlet
from rr_async.service.remote.calls import RemoteCalls


@define
class GatewayContext:
    """The gateway sets `feed` and `outlets` as it starts. Event streams add themselves."""

    site: Site
    max_subscribers: int
    history: int
    commands: bool = False
    calls: RemoteCalls = Factory(RemoteCalls)
    feed: Feed | None = None
    outlets: list[Outlet] = Factory(list)
    streams: set[FeedSubscription] = Factory(set)

    def end_streams(self) -> None:
        for stream in self.streams:
            stream.close()
        self.calls.end_holds()
