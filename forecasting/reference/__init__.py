"""Published models, one per file, for comparison with the default."""
