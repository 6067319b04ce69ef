"""What all forecasting shares: arrays, time, least squares and the Model interface."""
