"""A gateway's readers and events, from any other process. This needs the extra `client`."""

from rr_async.service.extras import requires_extra

with requires_extra("client"):
    from rr_async.client.client import Client

__all__ = ["Client"]
