"""Sets a site up for `flexcast init`: settings, questions, and the file that comes of them."""
