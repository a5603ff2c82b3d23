"""The `rr-async` command, which parses arguments and prints. `commands/` has the subcommands.

Its modules import rich, the simulator and the service only when a command needs them, so that the
other commands start quickly.
"""

import sys
from typing import Any

import click

from rr_async.cli.commands import (
    beep,
    commission,
    decode,
    demo,
    discover,
    doctor,
    history,
    info,
    init,
    ports,
    read,
    scan,
    serve,
    set,
    sim,
    watch,
    write,
)
from rr_async.cli.failures import ErrorReportingGroup
from rr_async.cli.output.streams import prepare_streams

__all__ = ["main"]


class _Program(ErrorReportingGroup):
    def main(self, *arguments: Any, **options: Any) -> Any:
        prepare_streams()
        if sys.platform == "win32":
            from rr_async.cli.win32 import treat_closing_as_ctrl_c

            treat_closing_as_ctrl_c()
        # On Windows, click would expand ~, *, $NAME and %NAME%, even in text for a tag.
        return super().main(*arguments, **{"windows_expand_args": False, **options})


@click.group(
    "rr-async",
    cls=_Program,
    commands=[
        beep.beep,
        commission.commission,
        decode.decode,
        demo.demo,
        discover.discover,
        doctor.doctor,
        history.history,
        info.info,
        init.init,
        ports.ports,
        read.read,
        scan.scan,
        serve.serve,
        set.set_,
        sim.sim,
        watch.watch,
        write.write,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="rr-async", message="rr-async %(version)s")
def main() -> None:
    """Work with RR9001, RR9201, RR9001Lite and RR3036 RFID readers.

    A URL is a serial port (/dev/ttyUSB0, COM3), socket://HOST:PORT, listen://HOST:PORT,
    rfc2217://HOST:PORT, or sim:// for a simulated site with readers at addresses 1 to 5. A site
    file, which `init` writes, can stand in its place. With no hardware, try `rr-async demo`.
    """
