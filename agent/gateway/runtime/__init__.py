"""The running agent, which alone joins pipeline, store and uplink, and reads the clocks."""
