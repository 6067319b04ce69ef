"""Readings and time in, messages out: the pipeline, without I/O."""
