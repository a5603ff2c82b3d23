"""The HTTP routes, the page and the metrics. All but `context.py` need the extra `web`."""
