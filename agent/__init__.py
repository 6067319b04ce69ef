"""The running agent and its commands: the only package that joins drivers and forecasting."""

__version__ = "0.1.0"
