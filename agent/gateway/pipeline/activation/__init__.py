"""Activations, which are offers that the aggregator has taken: notices in, deliveries out."""
