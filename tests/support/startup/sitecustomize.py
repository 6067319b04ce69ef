"""Gives each Python process that a test starts the test's date. See `fixed_date` in conftest.py."""

import os
import time

_shift_s = float(os.environ["FLEXCAST_TEST_SHIFT_S"])
time.time = lambda: time.time_ns() / 1e9 + _shift_s
