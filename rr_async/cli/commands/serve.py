"""`rr-async serve`."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import click

from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from rr_async.cli.output.logs import service_log
from rr_async.cli.recording import record_buses, record_option

if TYPE_CHECKING:
    from rr_async.service import Gateway

_HOST, _PORT = "127.0.0.1", 8000

logger = logging.getLogger("rr_async")

_Serving = Callable[[], AbstractAsyncContextManager[None]]


@click.command()
@click.argument("site_file", metavar="[SITE]", required=False)
@click.option("--demo", is_flag=True, help="Serve a simulated site, in place of a site file.")
@click.option(
    "--host", help=f"Listen here. Beyond loopback, RR_ASYNC_TOKEN must be set. [default: {_HOST}]"
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    help=f"Listen on this port, or with 0 on a free one. [default: {_PORT}]",
)
@click.option("--no-http", is_flag=True, help="Only deliver to the broker and the webhooks.")
@click.option(
    "--allow-origin",
    "origins",
    metavar="URL",
    multiple=True,
    help="Let pages of this site call the API. Repeat it for more. A token is still needed.",
)
@click.option(
    "--journal",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Keep events in this file, in place of the one that the site file names.",
)
@record_option
def serve(
    site_file: str | None,
    demo: bool,
    host: str | None,
    port: int | None,
    no_http: bool,
    origins: tuple[str, ...],
    journal: Path | None,
    record: Path | None,
) -> None:
    """Run a gateway: an HTTP API, a live page, metrics, MQTT and webhooks.

    SITE is a TOML file of buses and readers. If the environment variable RR_ASYNC_TOKEN is set,
    all data and actions need it as a bearer token. Ctrl-C or SIGTERM stops the gateway.
    """
    from rr_async.service import Gateway, Site
    from rr_async.service.config.site import has_destinations
    from rr_async.service.extras import MissingExtraError
    from rr_async.service.journal.files import HAS_SQLITE

    if demo == (site_file is not None):
        raise click.UsageError("give either a site file or --demo")
    wants_http = host is not None or port is not None or bool(origins)
    if no_http and wants_http:
        raise click.UsageError("--host, --port and --allow-origin do not go with --no-http")
    try:
        with suppress(Interrupted), service_log(), ExitStack() as stack:
            site = Site.demo() if site_file is None else Site.from_file(site_file)
            if no_http and not has_destinations(site):
                raise click.UsageError("--no-http needs a site file with [mqtt] or [[webhook]]")
            record_buses(site.buses.values(), record)
            if demo and journal is None and HAS_SQLITE:
                folder = stack.enter_context(TemporaryDirectory(prefix="rr-async-demo-"))
                journal = Path(folder, "journal.db")
            gateway = Gateway(site, journal=journal, commands=True if demo else None)
            serving: _Serving = nullcontext
            try:
                if not no_http:
                    serving = _prepare_http(gateway, host, port, origins, stack)
            except MissingExtraError as error:
                if not has_destinations(site) or wants_http:
                    raise
                logger.warning("delivering events only, with no HTTP: %s", error)
            run(lambda: _run_until_cancelled(gateway, serving))
    except MissingExtraError as error:
        raise click.ClickException(str(error)) from None


def _prepare_http(
    gateway: "Gateway",
    host: str | None,
    port: int | None,
    origins: tuple[str, ...],
    stack: ExitStack,
) -> _Serving:
    from rr_async.service.extras import requires_extra
    from rr_async.service.gateway import context_of

    with requires_extra("web"):
        from rr_async.service.web import server
        from rr_async.service.web.access import origin_of
        from rr_async.service.web.app import make_app

    host, port = _HOST if host is None else host, _PORT if port is None else port
    try:
        allowed = [origin_of(url) for url in origins]
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--allow-origin") from None
    token = server.token_from_environment()
    try:
        listener = stack.enter_context(server.listen(host, port, token))
    except OSError as error:
        raise click.ClickException(
            f"cannot listen on {host}, port {port} ({error.strerror}). "
            "Choose another --host or --port."
        ) from None
    except UnicodeError:
        raise click.UsageError(f"--host takes a name or an IP address, not {host!r}") from None
    app = make_app(context_of(gateway), token, own_host=host, origins=allowed)

    def start() -> AbstractAsyncContextManager[None]:
        access = "for this machine only" if token is None else "with a token"
        logger.info("serving %s %s", server.url_of(listener), access)
        return server.serving(app, context_of(gateway), listener)

    return start


async def _run_until_cancelled(gateway: "Gateway", serving: _Serving) -> None:
    async with gateway.lifespan(), serving():
        await asyncio.Event().wait()
