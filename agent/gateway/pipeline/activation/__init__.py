"""Offers that the aggregator has taken: its notices, and the proof of what they delivered."""
