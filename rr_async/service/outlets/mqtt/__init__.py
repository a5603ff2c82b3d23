"""An MQTT broker as a destination. This needs the extra `mqtt`."""
