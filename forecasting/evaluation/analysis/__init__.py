"""What a series is like, and the statistics that tell it. They need numpy alone."""
