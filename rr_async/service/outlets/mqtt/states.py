"""The retained topics of readers and zones, and which of them are out of date. No I/O."""

import json
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any
from urllib.parse import quote

from rr_async.monitor.hooks import zones_of
from rr_async.service.config.site import Site, zones_on
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.reader_status import status_of
from rr_async.service.feed.zone_status import zone_status
from rr_async.service.outlets.mqtt.refusals import Message, RefusedMessageFinder

# These become null if the broker refuses so large a message.
_LISTS_OF_TAGS = frozenset(("tags", "stock", "out"))


def topic_level(name: str) -> str:
    """Percent-encode what has a meaning in topics, or makes a broker drop the connection."""
    return "".join(
        quote(character, safe="")
        if character in "/+#%" or not character.isprintable()
        else character
        for character in name
    )


class StateTopics:
    """`on_news` is called whenever a topic becomes out of date."""

    def __init__(
        self,
        site: Site,
        feed: Feed,
        root: str,
        refusals: RefusedMessageFinder,
        on_news: Callable[[], None],
    ) -> None:
        self._site, self._feed, self._refusals, self._on_news = site, feed, refusals, on_news
        self._readers_prefix, self._zones_prefix = f"{root}/readers/", f"{root}/zones/"
        self.prefixes = self._readers_prefix, self._zones_prefix
        self._payloads: dict[str, Callable[[], dict[str, Any]]] = {
            self._readers_prefix + topic_level(name): partial(self._reader_payload, name)
            for name in site.readers
        }
        self._zones_at: dict[str, list[str]] = {}
        self._zones = zones_on(site)
        for name, zone in self._zones.items():
            topic = self._zones_prefix + topic_level(name)
            self._payloads[topic] = partial(self._zone_payload, name)
            for reader in filter(None, {*zone.readers, zone.door}):
                self._zones_at.setdefault(site.name_of(reader), []).append(name)
        # For each reader of a zone, all that the zone's topic depends on.
        self._conditions: dict[str, tuple[bool, bool | None]] = {}
        # An ordered set.
        self._outdated: dict[str, None] = {}
        feed.on_reader_change.append(self._note_reader)
        feed.on_first_look.append(self._note_zones_at)
        feed.on_zone_change.append(self._note_zone)

    @property
    def topics(self) -> list[str]:
        return list(self._payloads)

    def outdate(self, topics: list[str]) -> None:
        self._outdated |= dict.fromkeys(topics)

    def take(self, limit: int) -> list[Message]:
        """Return messages for the topics that are out of date, which then count as published."""
        topics = list(islice(self._outdated, limit))
        for topic in topics:
            del self._outdated[topic]
        return [self._message(topic) for topic in topics]

    def _note(self, topic: str) -> None:
        if topic in self._payloads:
            self._outdated[topic] = None
            self._on_news()

    def _note_reader(self, name: str) -> None:
        self._note(self._readers_prefix + topic_level(name))
        self._note_zones_at(name)

    def _note_zone(self, name: str) -> None:
        self._note(self._zones_prefix + topic_level(name))

    def _note_zones_at(self, name: str) -> None:
        if name in self._zones_at:
            state = self._feed.readers[name]
            condition = state.stale, None if state.input is None else state.input["high"]
            if condition != self._conditions.get(name):
                self._conditions[name] = condition
                for zone in self._zones_at[name]:
                    self._note_zone(zone)

    def _message(self, topic: str) -> Message:
        payload = self._payloads[topic]()
        message = Message(topic, json.dumps(payload), topic)
        if not self._refusals.is_too_large(message):
            return message
        short = payload | dict.fromkeys(_LISTS_OF_TAGS & payload.keys())
        return Message(topic, json.dumps(short), topic)

    def _reader_payload(self, name: str) -> dict[str, Any]:
        reader, status = self._site.readers[name], status_of(self._site, name)
        return {
            "bus": self._site.bus_name_of(reader),
            "reader": name,
            "address": reader.address,
            "online": status.online,
            "reason": status.reason,
            "tags": sorted(self._feed.readers[name].tags),
            "input": status.input,
        }

    def _zone_payload(self, name: str) -> dict[str, Any]:
        # A site that is opened again has a new monitor, which may lack a program's own zone.
        self._zones[name] = zones_of(self._site.monitor).get(name, self._zones[name])
        return zone_status(self._site, self._feed.readers, self._zones[name])
