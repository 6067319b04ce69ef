"""Measurements of speed, memory and accuracy. None of them is a test."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
