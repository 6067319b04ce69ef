"""Orders: a trader asks for a power, the pool activates its sites, and settles what they moved."""
