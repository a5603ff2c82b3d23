"""Show the events of a site, for `watch` and `demo`."""
