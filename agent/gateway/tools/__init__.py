"""Helps a technician to configure an installation, and to find what is wrong with it."""
