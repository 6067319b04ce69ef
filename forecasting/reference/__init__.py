"""Published models, for comparison with the default. docs/models.md cites their papers."""
