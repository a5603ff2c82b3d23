"""The values of an event's `type`. A site file may name them too."""

# The types of the events that have a `uid`.
TAG_TYPES = ("tag_arrived", "tag_left", "tag_written")
ALL_TYPES = (
    *TAG_TYPES,
    "reader_online",
    "reader_offline",
    "input_changed",
    "relay_changed",
    "zone_counted",
    "events_lost",
)
