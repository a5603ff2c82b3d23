"""The several names that one serial port can have."""

import os
import re
import sys

_COM_PORT = re.compile(r"(?:\\\\[.?]\\)?(COM[0-9]+):?", re.IGNORECASE)


def com_port(url: str) -> str | None:
    r"""On Windows, return COM3 for com3 or \\.\COM3. Looking such a name up would open the port."""
    match = _COM_PORT.fullmatch(url) if sys.platform == "win32" else None
    return match[1].upper() if match else None


def stored_name(url: str) -> str:
    """Return the name for a site file, which may be used from any folder."""
    return com_port(url) or (os.path.abspath(url) if os.path.exists(url) else url)


def device_of(url: str) -> str:
    """Return the same text for all names of one port."""
    if sys.platform == "win32":
        return com_port(url) or url
    return os.path.realpath(url) if os.path.exists(url) else url
