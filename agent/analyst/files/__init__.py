"""Reads the files that users bring. docs/files.md states the limits on them."""
