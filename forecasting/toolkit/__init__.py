"""The parts that the published methods in `forecasting.models` share."""
