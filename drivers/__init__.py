"""Devices in, readings out. Knows nothing of forecasts, storage or MQTT."""
