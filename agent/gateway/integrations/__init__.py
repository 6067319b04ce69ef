"""The forecasts and offers, in the terms of systems that users already run."""
