"""What the gateway, the aggregator and the analyst share."""
