"""Presents the results of `backtest`, `analyze` and `forecast` as text, JSON and HTML."""
