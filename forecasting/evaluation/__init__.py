"""Measures how good forecasts were: backtests, error metrics, costs and series analysis."""
