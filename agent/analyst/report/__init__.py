"""What `backtest` and `analyze` found, as sentences, tables and one HTML page."""
