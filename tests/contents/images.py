"""Tag images of our own, built without the code under test."""

from functools import reduce
from operator import xor


def crc16(data):
    crc = 0xFFFF
    for bit in (byte >> shift & 1 for byte in data for shift in range(7, -1, -1)):
        crc = (crc << 1 & 0xFFFF) ^ (0x1021 if crc >> 15 != bit else 0)
    return crc


def basic(item_id=b"4711", owner=b"XXTown", head=b"\x11\x01\x01", size=34):
    start, end = head + item_id.ljust(16, b"\0"), owner.ljust(13, b"\0")
    return (start + crc16(start + end).to_bytes(2, "little") + end)[:size]


def extension(number, data):
    head = bytes([len(data) + 4]) + number.to_bytes(2, "little")
    return head + bytes([reduce(xor, head + data)]) + data


def reversed_blocks(data):
    data += bytes(-len(data) % 4)
    return b"".join(data[at : at + 4][::-1] for at in range(0, len(data), 4))


# Id 123456 padded to two blocks; an index of OIDs 3, 6 and 27; DE-Heu1; "A1"; an unknown field.
DATA_SETS = bytes.fromhex(
    "91 02 03 01E240 0000  02 04 90000080  03 06 21408E16BF1F  46 02 0718  6F 0C 02 BEEF"
)
THREE_M = (
    bytes.fromhex("04 23 00 07") + b"B-77".ljust(16, b"\0") + bytes.fromhex("00500009 FFFFFFFE")
)
