"""Tries the blueprint and discovery in real Home Assistant, with a real agent and Mosquitto.

It runs in real time, for about eight minutes, so CI leaves it out. All three programs share a
network namespace that has only loopback. docs/relays.md says how to install Home Assistant.
"""

import argparse
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from agent.gateway.pipeline.activation.signals import LEASE_S
from tests.support.commands import agent, eventually
from tests.support.controlled import notice
from tests.support.modbus import TcpServer, askoheat
from tests.support.mosquitto import mosquitto_on
from tests.support.sites import BOILER, device, mqtt, seconds, stamp, write_config
from tests.support.subscriber import Subscriber

BLUEPRINT = Path(__file__).parents[3] / "deploy" / "relays" / "home-assistant.yaml"
PORT = 1883
SIGNAL, NOTICES = "flexcast/v1/home-17/signal/boiler", "flexcast/v1/home-17/input/activation"
SENSOR = "sensor.flexcast_home_17_boiler_signal"
OPT_OUT = "switch.flexcast_home_17_opt_out_for_24_h"
HEATER = "switch.heater"
SUPPLY, BLOCK, BOOST = RELAYS = [f"input_boolean.{name}" for name in ("supply", "block", "boost")]
POSITIONS = {
    "normal": ["on", "off", "off"],
    "reduce": ["off", "on", "off"],
    "increase": ["on", "off", "on"],
}
# The relays start as a lease would have left them. The second automation has only a supply.
SETTINGS = f"""
homeassistant: {{time_zone: Europe/Vienna}}
http: {{server_host: 127.0.0.1}}
input_boolean: {{supply: , block: {{initial: true}}, boost: }}
mqtt:
  switch: {{name: heater, command_topic: &t heater, state_topic: *t,
    availability_topic: heater/link}}
automation:
  - use_blueprint:
      path: flexcast.yaml
      input: {{topic: {SIGNAL}, supply: [{SUPPLY}], block: [{BLOCK}], boost: [{BOOST}]}}
  - use_blueprint:
      path: flexcast.yaml
      input: {{topic: {SIGNAL}, supply: [{HEATER}]}}
"""


class HomeAssistant:
    def __init__(self, process):
        self._process, self.states, self.changed_s, self.was_both_closed = process, {}, {}, False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for time_s, entity, state in map(json.loads, self._process.stdout):
            if self.states.get(entity) != state:
                self.changed_s[entity], self.states[entity] = time_s, state
            self.was_both_closed |= self.states.get(BLOCK) == self.states.get(BOOST) == "on"

    def call(self, action, **data):
        print(json.dumps([action, data]), file=self._process.stdin, flush=True)

    def wait(self, entity, state):
        eventually(lambda: self.states.get(entity) == state)

    def reaches(self, position, within_s=20):
        """Wait for the relays to take a position, and return when the last of them moved."""
        wanted = [*POSITIONS[position], POSITIONS[position][0]]

        def is_reached():
            assert self._process.poll() is None, "Home Assistant has stopped"
            return [self.states.get(each) for each in [*RELAYS, HEATER]] == wanted

        eventually(is_reached, within_s)
        return max(self.changed_s[each] for each in RELAYS)


@contextmanager
def home_assistant(python, folder):
    (folder / "blueprints" / "automation").mkdir(parents=True)
    shutil.copy(BLUEPRINT, folder / "blueprints" / "automation" / "flexcast.yaml")
    (folder / "configuration.yaml").write_text(SETTINGS)
    command = [python, "-P", Path(__file__).with_name("home_assistant_core.py"), folder, str(PORT)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        try:
            yield HomeAssistant(run)
        finally:
            run.kill()


def send(topic, payload, *, retain=False):
    command = ["mosquitto_pub", "-h", "127.0.0.1", "-q", "1", "-t", topic, "-m", payload]
    subprocess.run([*command, "-p", str(PORT), *(["-r"] if retain else [])], check=True)


def lease(state, lease_s=LEASE_S, age_s=0):
    until = stamp(time.time() - age_s + lease_s)
    return json.dumps({"state": state, "until": until, "lease_s": lease_s})


def try_made_up_signals(home):
    home.reaches("normal", 300)
    time.sleep(10)
    home.reaches("normal", 0)
    send(SIGNAL, "", retain=True)
    yield "A start gave normal, although a lease with time left was retained."

    bad = ["", "{", "[1]", "null", '{"state": "reduce"}', lease("off"), lease("reduce", 3600)]
    bad += [lease("reduce", 1, age_s=2), lease("reduce", age_s=-3600)]
    bad += ['{"state": "reduce", "lease_s": "9", "until": [1]}']
    for payload in bad:
        send(SIGNAL, lease("reduce"))
        home.reaches("reduce")
        send(SIGNAL, payload)
        home.reaches("normal")
    yield f"Each of {len(bad)} garbled, expired or overlong signals gave normal."

    send(SIGNAL, lease("reduce"))
    home.reaches("reduce")
    for state, opens, closes in [("increase", BLOCK, BOOST), ("reduce", BOOST, BLOCK)]:
        send(SIGNAL, lease(state))
        home.reaches(state)
        pause_s = home.changed_s[closes] - home.changed_s[opens]
        assert pause_s > 4.9 and not home.was_both_closed
        yield f"A change to {state} stayed in normal for {pause_s:.1f} s."

    home.call("automation.reload")
    time.sleep(3)
    home.reaches("reduce", 0)
    home.call("automation.turn_off", entity_id="all")
    home.call("automation.turn_on", entity_id="all")
    home.call("automation.reload")
    home.reaches("normal")
    yield "A reload kept a running lease, and gave normal once its timer had been stopped."

    send("heater/link", "offline")
    home.wait(HEATER, "unavailable")
    send("heater", "OFF")
    send("heater/link", "online")
    home.reaches("normal")
    yield "A supply that came back switched off was switched on."


def try_agent(home, process, listener):
    def activate(name, duration_s):
        start_s = int(time.time())
        send(NOTICES, notice(start_s, start_s + duration_s, name, asset="boiler"))
        moved_s = home.reaches("reduce", 60)
        home.wait(SENSOR, "reduce")
        return moved_s, start_s + duration_s

    home.wait(OPT_OUT, "off")
    assert home.states[SENSOR] == "unavailable"
    yield "Discovery gave the opt-out switch and the signal's sensor."

    activate("opted-out", 3600)
    home.call("switch.turn_on", entity_id=OPT_OUT)
    home.reaches("normal")
    listener.wait("signal/boiler", lambda each: each.get("reason") == "opt_out")
    home.wait(OPT_OUT, "on")
    home.wait(SENSOR, "normal")
    home.call("switch.turn_off", entity_id=OPT_OUT)
    home.wait(OPT_OUT, "off")
    yield "The switch ended an activation, and then the opt-out."

    moved_s, end_s = activate("renewed", LEASE_S + 20)
    time.sleep(end_s - 3 - time.time())
    assert home.reaches("reduce", 0) == moved_s
    late_s = home.reaches("normal") - end_s
    home.wait(SENSOR, "normal")
    yield f"Renewals held reduce for {end_s - moved_s:.0f} s; normal came {late_s:.1f} s after end."

    activate("killed", 3600)
    process.kill()
    killed_s = time.time()
    home.wait(SENSOR, "unavailable")
    normal_s = home.reaches("normal", LEASE_S + 10)
    late_s = normal_s - seconds(listener.payloads("signal/boiler")[-1]["until"])
    assert abs(late_s) < 5
    yield f"A killed agent gave normal after {normal_s - killed_s:.0f} s, at until {late_s:+.1f} s."


def trial(python, folder):
    with mosquitto_on(folder, PORT), TcpServer({1: askoheat(0, 62, 66)}) as heater:
        send(SIGNAL, lease("reduce", 300), retain=True)
        send("heater/link", "online", retain=True)
        with home_assistant(python, folder / "home-assistant") as home:
            yield from try_made_up_signals(home)
            broker = mqtt(PORT) + "home_assistant = true\n"
            boiler = BOILER + "follows_signal = true\n"
            config = write_config(folder, broker, device("heater", heater.port, 5), boiler)
            with Subscriber(PORT) as listener, agent(config) as process:
                yield from try_agent(home, process, listener)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="a Python that has Home Assistant")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.isolated:
        unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
        os.execvp("unshare", [*unshare, *sys.orig_argv, "--isolated"])
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        for finding in trial(arguments.python, Path(folder)):
            print(finding, flush=True)


if __name__ == "__main__":
    main()
