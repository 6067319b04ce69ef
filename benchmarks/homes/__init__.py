"""Simulated homes whose physics differs from the agent's models, and that know their own truth."""
