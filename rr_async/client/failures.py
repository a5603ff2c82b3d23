"""Turn what goes wrong between client and gateway into the library's errors."""

import json

from rr_async.errors import BusOverloadedError, LinkError, RRError

_FAILED_QUERIES = ("not_looked_yet", "journal_failed")


class NoAnswerError(LinkError):
    """The request may have reached the gateway, but its answer did not come."""


class AccessError(LinkError):
    """The gateway, or an app or a proxy in front of it, does not let this client in."""


class RefusedError(RRError):
    """The request was turned down, and nothing was done. `name` is the route's `error`."""

    name: str | None = None


def error_for(status: int, body: bytes) -> RRError:
    """Return the error for an HTTP status other than 200."""
    try:
        problem = json.loads(body)
        name, reason = str(problem["error"]), str(problem["reason"]).rstrip(".")
    except (ValueError, TypeError, KeyError):
        # Another server's page is not quoted, as it may repeat the request's headers.
        name, reason = None, f"the server answered with HTTP status {status}"
    if status in (401, 407) or (status == 403 and name not in ("commands_off", "address_change")):
        hint = "Give the gateway's RR_ASYNC_TOKEN, or the headers that an app in front of it needs."
        return AccessError(f"access is denied: {reason}", hint=hint)
    if name == "overloaded" or status == 429:
        return BusOverloadedError(reason)
    if name in ("not_running", "too_many_subscribers", "too_slow"):
        return LinkError(reason)
    # An app or a proxy may give up on a call that goes on, and say so in JSON of the same shape.
    if name == "outcome_unknown" or (status >= 500 and name not in _FAILED_QUERIES):
        return NoAnswerError(reason, hint="Check that the gateway runs.")
    hint = "Give the URL that it redirects to." if 300 <= status < 400 else ""
    error = RefusedError(reason, hint=hint)
    error.name = name
    return error
