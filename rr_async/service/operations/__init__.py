"""What a remote caller may ask of the readers, written once for HTTP and MQTT."""
