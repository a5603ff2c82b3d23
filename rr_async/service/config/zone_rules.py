"""The rules that tie each `[[zone]]` to the site's readers."""

from collections.abc import Iterator, Mapping

from rr_async.service.config.schema import ReaderEntry, SiteEntry, no_such
from rr_async.wire.model import Model


def zone_mistakes(site: SiteEntry) -> Iterator[tuple[str, str, str]]:
    """Yield the place, the problem and a hint for each. All readers must have their names."""
    readers = {each.name: each for bus in site.bus for each in bus.readers if each.name}
    names: set[str] = set()
    zone_of: dict[str, str] = {}
    for number, zone in enumerate(site.zone, 1):
        place = f"zone #{number}"
        if zone.name in names:
            yield place, f"another zone is named {zone.name!r}", "Rename one of them."
        names.add(zone.name)
        if not zone.readers:
            yield place, "there are no readers", "List their names."
        for index, name in enumerate(zone.readers, 1):
            here = f"{place}, readers #{index}"
            if name not in readers:
                yield here, *_unknown_reader(name, readers)
            elif zone_of.get(name) == zone.name:
                yield here, f"reader {name!r} is listed twice", "Remove one."
            elif name in zone_of:
                problem = f"reader {name!r} is in zone {zone_of[name]!r} too"
                yield here, problem, "A reader can be in one zone only."
            zone_of[name] = zone.name
        if zone.door is not None and (mistake := _door_mistake(zone.door, readers)):
            yield f"{place}, door", *mistake


def _door_mistake(name: str, readers: Mapping[str, ReaderEntry]) -> tuple[str, str] | None:
    if (door := readers.get(name)) is None:
        return _unknown_reader(name, readers)
    if door.model not in (None, Model.RR9001):
        problem = f"reader {name!r} has the model {door.model}, which has no input"
        return problem, "Wire the door's contact to an RR9001, and name that."
    if door.input is False:
        return f"reader {name!r} has input = false", "Remove that: a door's input is followed."
    return None


def _unknown_reader(name: str, readers: Mapping[str, ReaderEntry]) -> tuple[str, str]:
    problem = f"there is no reader named {name!r}"
    suggestion = no_such("reader", name, readers).args[0].removeprefix(f"{problem}.").strip()
    return problem, suggestion or f"Use a reader's name, such as {next(iter(readers))!r}."
