"""A reader's answer to GetInfo, as a table row or a JSON record."""

from rr_async.commands.reader import ReaderInfo

INFO_HEADINGS = ("Address", "Model", "Version", "Type", "Protocols", "Scan time")


def info_record(info: ReaderInfo) -> dict[str, object]:
    return {
        "address": info.address,
        "model": info.model.value,
        "version": _version(info),
        "reader_type": info.reader_type,
        "protocols": info.protocols,
        "scan_time": info.scan_time,
    }


def info_row(info: ReaderInfo) -> tuple[object, ...]:
    return (
        info.address,
        info.model,
        _version(info),
        f"0x{info.reader_type:02X}",
        f"0x{info.protocols:04X}",
        f"{info.scan_time:g} s",
    )


def _version(info: ReaderInfo) -> str:
    return ".".join(map(str, info.version))
