"""Many sites as one pool: what `flexcast fleet` receives, sums and publishes."""
