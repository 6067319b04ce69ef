"""Runs flexcast with other clocks.

`fast_clock.py SPEED REAL_START FAKE_START ARGS...` speeds them up. `fast_clock.py FILE ARGS...`
reads them from a file that a `Dial` sets, so that they stand still however busy the machine is.
"""

import mmap
import struct
import sys
import time
from pathlib import Path

import flexcast
from agent.common import clock

clock.synchronised = lambda: None
if Path(sys.argv[1]).is_file():
    with Path(sys.argv.pop(1)).open("rb") as file:
        dial = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    # The monotonic time, and the wall clock's lead on it: a step changes one word only.
    clock.monotonic = lambda: struct.unpack_from("d", dial)[0]
    clock.wall = lambda: sum(struct.unpack_from("dd", dial))
else:
    speed, real_start, fake_start = map(float, sys.argv[1:4])
    del sys.argv[1:4]
    clock.wall = lambda: fake_start + (time.time() - real_start) * speed
    clock.monotonic = lambda: time.monotonic() * speed
flexcast.main()
