"""A gateway's events in a SQLite file. Only `journal.py` is async: the other files block."""
