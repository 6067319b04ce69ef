"""The model that the agent runs: recursive least squares on features of past days."""
