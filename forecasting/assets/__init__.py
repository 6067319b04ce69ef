"""What a device is: its physics, its limits, and estimates of its state."""
