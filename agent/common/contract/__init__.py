"""The MQTT interface in machine-readable form, generated from the payload types."""
