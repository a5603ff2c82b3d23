"""`rr-async ports`."""

import os
from pathlib import Path

import click

from rr_async.cli import options
from rr_async.cli.output.printing import note, print_json_lines, print_table
from rr_async.diagnostics.port_names import device_of

# A name by id follows the adapter. A name by path follows the socket that it is plugged into.
_STABLE_FOLDERS = (Path("/dev/serial/by-id"), Path("/dev/serial/by-path"))


@click.command()
@options.json_option
def ports(as_json: bool) -> None:
    """List this machine's serial ports. None is opened."""
    from serial.tools import list_ports

    stable_names = _stable_names()
    records = [
        {
            "port": port.device,
            "description": None if port.description == "n/a" else port.description,
            "usb_id": None if port.vid is None else f"{port.vid:04X}:{port.pid or 0:04X}",
            "serial_number": port.serial_number,
            "stable_name": stable_names.get(device_of(port.device)),
        }
        for port in sorted(list_ports.comports())
    ]
    if as_json:
        print_json_lines(records)
    elif records:
        headings = ("Port", "Description", "USB id", "Serial number", "Stable name")
        print_table(headings, (list(record.values()) for record in records))
    else:
        note("No serial port was found. Plug in the adapter, or use sim:// as the URL.")


def _stable_names() -> dict[str, str]:
    names: dict[str, str] = {}
    for folder in _STABLE_FOLDERS:
        for link in sorted(folder.glob("*")):
            names.setdefault(os.path.realpath(link), str(link))
    return names
