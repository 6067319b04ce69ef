"""The parts that the published methods in `forecasting.reference` share."""
