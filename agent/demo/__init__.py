"""A simulated home around the real agent."""
