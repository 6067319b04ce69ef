"""An agent whose clocks, disk and life are in a test's hand."""

import mmap
import resource
import subprocess
import sys
import threading
from pathlib import Path

import msgspec

from agent.gateway.control.channel import StatusRequest, ask
from agent.gateway.control.report import Report
from tests.support.commands import PATIENCE_S, eventually

STEP_S = 50  # a reading holds for 60


class Dial:
    def __init__(self, path, wall_s):
        self.path = path
        path.write_bytes(bytes(16))
        with path.open("r+b") as file:
            self._times = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
        self.jump_to(wall_s)

    @property
    def wall_s(self):
        return sum(self._times)

    def jump_to(self, wall_s):
        self._times[1] = wall_s - self._times[0]

    def advance(self, seconds=STEP_S):
        self._times[0] += seconds


class DialledAgent:
    """Leaving it kills it. Its time moves on only when all of `devices` have been read.

    So its first offers wait for the first readings, however long a busy machine takes over them.
    """

    def __init__(self, config, dial, *, devices=("idm",), disk_full=False, env=None):
        self._folder, self._dial, self._devices = config.with_name("data"), dial, devices
        launcher = [sys.executable, "-P", Path(__file__).with_name("fast_clock.py"), dial.path]
        # Through a pipe, which a full disk does not touch.
        self.process = subprocess.Popen(
            [*launcher, "run", "--config", config], stderr=subprocess.PIPE, text=True, env=env
        )
        self.fill_disk(disk_full)
        self.log = []
        self._reader = threading.Thread(target=self.log.extend, args=[self.process.stderr])
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._reader.join()
        self.process.stderr.close()
        assert "Traceback" not in "".join(self.log), "".join(self.log)

    def fill_disk(self, full=True):
        """The kernel then refuses every write to a file."""
        limit = 0 if full else resource.RLIM_INFINITY
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    def report(self):
        answer = ask(self._folder, StatusRequest(), PATIENCE_S)
        return answer and msgspec.json.decode(answer, type=Report)

    def caught_up(self, *devices):
        """Its report, if it has read the devices at the present time."""
        report = self.report()
        if not (report and report.devices):
            return None
        heard = [report.devices[name].last_reply for name in devices or self._devices]
        times = {each and each.timestamp() for each in (*heard, report.time)}
        return report if times == {self._dial.wall_s} else None

    def live(self, seconds=0):
        """Returns its report at the end."""
        for _ in range(seconds // STEP_S):
            eventually(self.caught_up, pause=0.01)
            self._dial.advance()
        return eventually(self.caught_up, pause=0.01)
