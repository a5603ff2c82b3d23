"""The site file, and the `Site` that it describes."""
