"""The `Scheduler` gives turns on the line to each reader's `Station`, and to the `Broadcaster`."""
