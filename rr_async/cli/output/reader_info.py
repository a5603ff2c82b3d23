"""What a reader says of itself, as a table row or a JSON record."""

from rr_async.commands.reader import ReaderInfo

INFO_HEADINGS = ("Address", "Model", "Version", "Type", "Protocols", "Scan time")


def info_record(about: ReaderInfo) -> dict[str, object]:
    return {
        "address": about.address,
        "model": about.model.value,
        "version": _version(about),
        "reader_type": about.reader_type,
        "protocols": about.protocols,
        "scan_time": about.scan_time,
    }


def info_row(about: ReaderInfo) -> tuple[object, ...]:
    return (
        about.address,
        about.model,
        _version(about),
        f"0x{about.reader_type:02X}",
        f"0x{about.protocols:04X}",
        f"{about.scan_time:g} s",
    )


def _version(about: ReaderInfo) -> str:
    return ".".join(map(str, about.version))
