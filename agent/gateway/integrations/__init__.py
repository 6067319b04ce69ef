"""Translates the forecasts and offers for the systems that users already run."""
