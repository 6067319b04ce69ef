"""Turns scenarios into offers of flexibility: the shared steps, and one file for each kind."""
