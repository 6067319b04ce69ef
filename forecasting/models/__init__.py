"""Forecast models, one per file."""
