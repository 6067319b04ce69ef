"""Reads devices and returns their readings. It knows nothing of forecasts, storage or brokers."""
