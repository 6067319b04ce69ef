"""Many sites as one pool: what `flexcast fleet` hears, sums and publishes."""
