"""Statistics that describe a series. They need only numpy."""
