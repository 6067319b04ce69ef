"""Sums of many forecasts and offers, whose errors partly move together."""
