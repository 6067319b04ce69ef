"""Reads users' files and writes reports: `backtest`, `analyze`, `forecast`, `convert`."""
