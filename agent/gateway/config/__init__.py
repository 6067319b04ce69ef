"""The site's configuration file, checked and turned into the values that the rest uses."""
