"""A gateway's events in a SQLite file. Only `journal.py` knows the event loop; the rest blocks."""
