"""The values of an event's `type`. A site file may name them too."""

TAG_TYPES = ("tag_arrived", "tag_left")
ALL_TYPES = (*TAG_TYPES, "reader_online", "reader_offline", "input_changed", "events_lost")
