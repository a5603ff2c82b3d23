"""Every command of every model, as frozen values for `Reader.execute`. No I/O."""

from rr_async.commands import iso14443a, iso14443b, iso15693, reader, sri
from rr_async.commands.base import Command

__all__ = ["Command", "iso14443a", "iso14443b", "iso15693", "reader", "sri"]
