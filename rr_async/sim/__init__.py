"""Simulated readers, tags and lines, to test programs without hardware."""

from rr_async.sim.air import Air
from rr_async.sim.demo import demo_site
from rr_async.sim.faults import Fault
from rr_async.sim.line import SimLine
from rr_async.sim.reader import SimReader
from rr_async.sim.tags.classic import ClassicCard
from rr_async.sim.tags.iso15693 import Iso15693Tag
from rr_async.sim.tags.phone import Phone
from rr_async.sim.tags.sri import SriTag
from rr_async.sim.tags.type_b import TypeBCard
from rr_async.sim.tags.ultralight import UltralightCard
from rr_async.sim.timing import Timing

__all__ = [
    "Air",
    "ClassicCard",
    "Fault",
    "Iso15693Tag",
    "Phone",
    "SimLine",
    "SimReader",
    "SriTag",
    "Timing",
    "TypeBCard",
    "UltralightCard",
    "demo_site",
]
