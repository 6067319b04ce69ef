"""Runs flexcast with its clocks sped up: `fast_clock.py SPEED REAL_START FAKE_START ARGS...`."""

import sys
import time

import flexcast
from agent.live import clock

speed, real_start, fake_start = map(float, sys.argv[1:4])
del sys.argv[1:4]
clock.wall = lambda: fake_start + (time.time() - real_start) * speed
clock.monotonic = lambda: time.monotonic() * speed
flexcast.main()
