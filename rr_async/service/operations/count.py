"""The operation that looks afresh at what is there."""

from rr_async.service.operations import bodies
from rr_async.service.operations.failures import RequestError, refusing_bad_arguments
from rr_async.service.operations.operation import Context


async def count(context: Context, body: bodies.CountRequest) -> bodies.Count:
    """Look afresh at some readers, a zone or all, and return the tags that are there now."""
    site, feed = context.site, context.feed
    if body.zone is not None:
        readers = list(context.zone(body.zone).readers)
    elif body.readers is not None:
        readers = [context.reader(name) for name in body.readers]
    else:
        followed = set(site.monitor.readers)
        readers = [reader for reader in site.readers.values() if reader in followed]
    try:
        with refusing_bad_arguments():
            result = await site.monitor.count(readers)
    except RuntimeError:
        raise RequestError(503, "not_running", "the gateway is stopping") from None
    # The answer tells nothing that the journal and the stream do not have yet.
    await feed.wait_until_all_sent()
    incomplete = {site.name_of(reader): why for reader, why in result.incomplete.items()}
    tags = [
        bodies.TagState(**arrival, since=arrival["time"], stale=name in incomplete)
        for name in map(site.name_of, result.tags)
        for arrival in feed.readers[name].tags.values()
    ]
    return bodies.Count(tags=tags, incomplete=incomplete)
