"""HTTP: everything here needs the extra `web`."""
