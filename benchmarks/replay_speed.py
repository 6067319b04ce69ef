"""Times `replay` beside another installation's, such as the last release's.

    python -m benchmarks.replay_speed OTHER/bin/flexcast readings.csv --config site.toml --every 6h

All that follows the other command's path is given to both.
"""

import argparse
import os
import subprocess
import sys
from functools import partial

from benchmarks.comparison import compare

BUDGET = 1.25


def processor_s(command: list[str]) -> float:
    """Run a command, and return the processor time that it took."""
    before_s = os.times().children_user + os.times().children_system
    done = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=False)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    after = os.times()
    return after.children_user + after.children_system - before_s


def main() -> None:
    parser = argparse.ArgumentParser(description="Time `replay` beside another installation's.")
    parser.add_argument("--rounds", type=int, default=3, help="of which the fastest counts")
    parser.add_argument("other", help="the path of the other flexcast command")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for replay")
    options = parser.parse_args()
    commands = [sys.executable, "-P", "-m", "flexcast"], [options.other]
    ours, other = (partial(processor_s, [*each, "replay", *options.arguments]) for each in commands)
    compare(ours, other, options.rounds, BUDGET)


if __name__ == "__main__":
    main()
