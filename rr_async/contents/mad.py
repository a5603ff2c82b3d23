"""The MIFARE application directory, which says what each sector of a Classic is for."""

from collections.abc import Mapping

from attrs import frozen

from rr_async.errors import BadContentError

NFC, FREE, NO_SUCH_SECTOR = 0xE103, 0x0000, 0x0005  # Application ids.


@frozen
class Part:
    """One of the directory's two parts: its own sector and blocks, and the sectors it lists."""

    sector: int
    blocks: range
    listed: range

    def decode(self, data: bytes) -> dict[int, int]:
        """Return the application id of each listed sector."""
        if data[0] != (right := crc(data[1:])):
            raise BadContentError(
                f"the directory in sector {self.sector} has the CRC {data[0]:02X}, not {right:02X}"
            )
        ids = (int.from_bytes(data[at : at + 2], "little") for at in range(2, len(data), 2))
        return dict(zip(self.listed, ids, strict=True))

    def without_nfc(self, data: bytes) -> bytes:
        """Undo a format that listed its sectors, and was cut before it wrote their CRC."""
        ids = (data[at : at + 2] for at in range(2, len(data), 2))
        nfc, free = NFC.to_bytes(2, "little"), FREE.to_bytes(2, "little")
        before = data[:2] + b"".join(free if each == nfc else each for each in ids)
        return before if before[0] == crc(before[1:]) else data

    def encode(self, ids: Mapping[int, int], info: int) -> bytes:
        listed = (ids.get(sector, NO_SUCH_SECTOR) for sector in self.listed)
        data = bytes([info]) + b"".join(number.to_bytes(2, "little") for number in listed)
        return bytes([crc(data)]) + data


PARTS = (Part(0, range(1, 3), range(1, 16)), Part(16, range(64, 67), range(17, 40)))


def version(mark: int) -> int:
    """Return the number of parts that byte 9 of sector 0's trailer announces, or 0."""
    return mark & 0x03 if mark & 0x80 and mark & 0x03 <= len(PARTS) else 0


def crc(data: bytes) -> int:
    value = 0xC7
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value << 1 ^ (0x11D if value & 0x80 else 0)
    return value
