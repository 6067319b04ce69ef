"""Checks the site's configuration file, and turns it into the values that the gateway uses."""
