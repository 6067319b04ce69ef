"""Formats numbers, and builds HTML pages and charts. The running agent imports none of it."""
