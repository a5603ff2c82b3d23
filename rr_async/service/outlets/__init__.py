"""Where a gateway sends its events without being asked. MQTT needs the extra `mqtt`."""
