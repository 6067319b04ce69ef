"""What a device does when it is left alone, one file for each way of running it."""
