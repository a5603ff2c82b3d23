"""Destinations that a gateway pushes its events to. MQTT needs the extra `mqtt`."""
