"""Destinations that a gateway pushes its events to, and the one loop that delivers to each."""
