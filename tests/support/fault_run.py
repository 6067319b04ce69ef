"""Kills the agent at random while the broker, a device and the disk fail: `make faults`.

The agent, Mosquitto, the Modbus servers and the store are real. The agent's clock is stepped from
here, once it has taken a reading, so the outcome does not depend on the speed of the machine.
"""

import argparse
import random
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from agent.demo.processes import find_mosquitto
from agent.gateway.store.database import Store
from tests.support.commands import eventually
from tests.support.dial import STEP_S, Dial, DialledAgent
from tests.support.modbus import TcpServer, idm
from tests.support.mosquitto import mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import MONDAY, PUMP, device, mqtt, seconds, write_config
from tests.support.subscriber import Subscriber

QUARTER_S, LOST_BY_A_KILL_S, HOLD_S = 900, 300, 60
SERIES = {"idm": "pump.power_kw", "other": "other.power_kw"}
# The chance, at each step, that a part fails and that it comes back.
CHANCES = {"broker": (0.012, 0.04), "disk": (0.008, 0.04), "device": (0.012, 0.1)}


def served_kw(start_s):
    return 1 + start_s // QUARTER_S * 3 % 7 / 2


def is_right(start_s, value):
    """After a kill, the last saved reading may hold for a minute into the next quarter hour."""
    own, before = served_kw(start_s), served_kw(start_s - QUARTER_S)
    return -1e-3 <= (value - own) / (before - own) <= HOLD_S / (QUARTER_S / 2)


class Run:
    def __init__(self, folder, seed, stack):
        self.folder, self.port, self.counts = folder, free_port(), Counter()
        self.lives, self.faults = random.Random(seed), random.Random(seed + 1)
        self.dial = Dial(folder / "clock", MONDAY)
        self.servers = {name: stack.enter_context(TcpServer({})) for name in SERIES}
        pump, other = (device("idm", each.port) for each in self.servers.values())
        tables = pump, other.replace(".idm", ".other") + "timeout_s = 0.2\n"
        assets = PUMP, PUMP.replace(".pump", ".other").replace("idm", "other")
        self.config = write_config(folder, mqtt(self.port), *tables, *assets)
        self.broker = stack.enter_context(ExitStack())
        self.out = {"broker"}
        self.toggle("broker", None)
        self.subscriber = stack.enter_context(Subscriber(self.port, lasting=True))
        self.is_linked = False  # the agent is connected, and has caught up
        self.unsaved_s = None  # the last moment at which a save is certain, while the disk is full
        self.steps = {name: set() for name in SERIES}  # at which a reading must have survived
        self.excused = set()
        self.serve()

    def serve(self):
        words = idm(served_kw(int(self.dial.wall_s)), 5.0)
        self.servers["idm"].units = {1: words}
        self.servers["other"].units = {} if "device" in self.out else {1: words}

    def toggle(self, part, agent):
        self.out ^= {part}
        self.counts[f"{part} faults"] += part in self.out
        if part == "broker":
            self.is_linked = False
            self.broker.close()
            if part not in self.out:
                self.broker.enter_context(mosquitto_on(self.folder, self.port, lasting=True))
        elif part == "disk":
            agent.fill_disk(part in self.out)
            if part in self.out and self.unsaved_s is None:
                self.unsaved_s = self.dial.wall_s - LOST_BY_A_KILL_S

    def step(self, agent, wait):
        """Returns early if the kill is due."""
        now_s = int(self.dial.wall_s)
        if not wait(agent.caught_up):
            return
        self.serve()
        working = [name for name, server in self.servers.items() if server.units]
        if now_s % QUARTER_S == 0:
            # A poll is two requests at least, and the first may have had the old value.
            polls = {name: self.polls(name) + 3 for name in working}
            if not wait(lambda: all(self.polls(name) >= n for name, n in polls.items())):
                return
        if not wait(lambda: all(map(agent.caught_up, working))):
            return
        report = agent.report()
        if "disk" in self.out and "broker" not in self.out:
            # With no disk, a quarter hour is complete once there was time to send it.
            if not wait(
                lambda: (link := agent.report().broker).state == "connected" and not link.waiting
            ):
                return
            self.is_linked = True
        elif "disk" not in self.out and self.unsaved_s and now_s % QUARTER_S == STEP_S:
            self.unsaved_s = (
                self.unsaved_s if any(p.subject == "store" for p in report.problems) else None
            )
        for name in working:
            self.steps[name].add(now_s)
        self.dial.advance()
        for part, (fails, returns) in CHANCES.items():
            if self.faults.random() < (returns if part in self.out else fails):
                self.toggle(part, agent)

    def polls(self, name):
        requests = self.servers[name].requests
        return sum(request[3] == requests[0][3] for request in requests)

    def life(self):
        """One in five ends while the agent starts; the others after up to 20 minutes."""
        born_s, self.is_linked = self.dial.wall_s, False
        is_brief, steps = self.lives.random() < 0.2, self.lives.randrange(1, 24)
        delay_s = self.lives.uniform(0, 1.2 if is_brief else 0.12)
        for server in self.servers.values():
            del server.requests[:]
        with DialledAgent(self.config, self.dial, disk_full="disk" in self.out) as agent:
            for _ in range(0 if is_brief else steps):
                self.step(agent, lambda check: eventually(check, pause=0.005))
            deadline = time.monotonic() + delay_s

            def until_the_kill(check):
                eventually(lambda: time.monotonic() > deadline or check(), pause=0.002)
                return time.monotonic() <= deadline

            while time.monotonic() < deadline:
                self.step(agent, until_the_kill)
            assert agent.process.poll() is None, "".join(agent.log)
        self.account_for_kill(born_s)

    def account_for_kill(self, born_s):
        now_s = int(self.dial.wall_s)
        # A quarter hour is saved as it closes, a step after its end, which is certain once the
        # clock has moved on.
        open_s = (now_s - 1 - STEP_S) // QUARTER_S * QUARTER_S
        lost_from_s = max(born_s, open_s, now_s - LOST_BY_A_KILL_S)
        if self.unsaved_s is not None:
            lost_from_s = max(born_s, open_s)
            starts = range(int(self.unsaved_s // QUARTER_S * QUARTER_S), open_s + 1, QUARTER_S)
            if not self.is_linked and born_s < now_s:
                self.counts["kills with disk and broker out"] += 1
                self.excused.update(starts)
            lost_from_s = min(lost_from_s, open_s)
            self.counts["kills with the disk out"] += 1
        for steps in self.steps.values():
            steps.difference_update(range(int(lost_from_s), now_s + 1))
        self.counts["kills"] += 1

    def finish(self):
        """With everything mended, until all has arrived."""
        with DialledAgent(self.config, self.dial) as agent:
            for part in sorted(self.out):
                self.toggle(part, agent)
            end_s = int(self.dial.wall_s // QUARTER_S + 1) * QUARTER_S
            agent.live(end_s + STEP_S - int(self.dial.wall_s))
            self.subscriber.wait("measurement", lambda m: seconds(m["start"]) == end_s - 900)
        return range(MONDAY, end_s - QUARTER_S, QUARTER_S)

    def verdict(self, starts):
        received, failures = {}, []
        for payload in self.subscriber.payloads("measurement"):
            received.setdefault(int(seconds(payload["start"])), payload["values"])
        if list(received) != sorted(received):
            failures.append("the measurements came out of order")
        data = self.folder / "data"
        with closing(sqlite3.connect(data / "flexcast.db")) as db:
            if db.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
                failures.append("the store is damaged")
        failures += [f"{path.name} was set aside" for path in data.glob("*damaged*")]
        with closing(Store(data)) as store:
            for name, series in SERIES.items():
                stored = store.series(series, starts.start, starts.stop).tolist()
                for start_s, kept in zip(starts, stored, strict=True):
                    value = received.get(start_s, {}).get(series)
                    read = self.steps[name].intersection(range(start_s, start_s + QUARTER_S))
                    is_owed = len(read) * STEP_S >= QUARTER_S / 2 and start_s not in self.excused
                    self.counts["values owed"] += is_owed
                    self.counts["values received"] += value is not None
                    if value is None and is_owed:
                        failures.append(f"lost: {series} at {start_s}")
                    for each in (value, kept):
                        if each is not None and each == each and not is_right(start_s, each):
                            failures.append(f"wrong: {series} at {start_s} is {each}")
        self.counts["quarter hours"] = len(starts)
        return failures


def fault_run(folder, kills, seed):
    """What happened, and what went wrong."""
    with ExitStack() as stack:
        run = Run(folder, seed, stack)
        for _ in range(kills):
            run.life()
        failures = run.verdict(run.finish())
    return run.counts, failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if not find_mosquitto():
        sys.exit("the fault run needs Mosquitto; install it")
    with tempfile.TemporaryDirectory() as folder:
        counts, failures = fault_run(Path(folder), arguments.kills, arguments.seed)
    for name, count in sorted(counts.items()):
        print(f"{count:6} {name}")
    print(*failures or ["Nothing was lost or wrong, and the store is intact."], sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
