"""The shipped Shelly script, in a JavaScript engine, against a stand-in for the device."""

import json
import re
from itertools import groupby
from pathlib import Path

import msgspec
import pytest

from agent.common.contract.site import Signal, moment
from tests.support.sites import MONDAY

dukpy = pytest.importorskip("dukpy")
ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "deploy" / "relays" / "shelly.js"
STAND_IN = ROOT / "tests" / "support" / "relays" / "shelly.js"
TOPIC = "flexcast/v1/home-17/signal/boiler"
SG_READY = {"SUPPLY": None, "BLOCK": 0, "BOOST": 1}


class Shelly:
    """A device that has been connected for `settled_s`. As shipped, output 0 is a supply."""

    def __init__(self, *, has_clock=True, settled_s=600, before="", **settings):
        script = SCRIPT.read_text()
        for name, value in settings.items():
            script = re.sub(rf"let {name} = \w+", f"let {name} = {json.dumps(value)}", script)
        self.evaluate = dukpy.JSInterpreter().evaljs
        clock = f"device.bootedAt = {MONDAY if has_clock else 'null'}"
        self.evaluate(";".join([STAND_IN.read_text(), clock, before, script, "null"]))
        self.run(settled_s)

    def run(self, seconds):
        """Return each position of the two outputs, with the seconds that it lasted."""
        seen = self.evaluate(f"device.run({seconds})")
        return [(position, len(list(run))) for position, run in groupby(seen)]

    def signal(self, state, lease_s=180, age_s=0, **changes):
        issued_s = MONDAY + self.evaluate("device.uptime") - age_s
        signal = Signal(moment(issued_s), state, moment(issued_s + lease_s), lease_s, "a", 3.0)
        self.hear(json.dumps(msgspec.to_builtins(signal) | changes))

    def hear(self, message):
        call = "device.subscriptions[dukpy.topic](dukpy.topic, dukpy.message); null"
        self.evaluate(call, topic=TOPIC, message=message)


@pytest.mark.parametrize("has_clock", [True, False])
def test_renewals_hold_the_supply_off_until_the_last_runs_out(has_clock):
    shelly = Shelly(has_clock=has_clock)
    for _ in range(5):
        shelly.signal("reduce")
        assert shelly.run(60) == [("00", 60)]
    assert shelly.run(200) == [("00", 119), ("10", 81)]


@pytest.mark.parametrize("timer", ["device.timers = []", "device.switches[0].flipsAt = null"])
def test_either_the_firmwares_timer_or_the_script_is_enough(timer):
    shelly = Shelly()
    shelly.signal("reduce")
    shelly.run(1)
    shelly.evaluate(timer)
    assert shelly.run(200) == [("00", 178), ("10", 22)]


@pytest.mark.parametrize(
    "message",
    [
        *("", "{", "null", "[]", '"reduce"', '{"state": "reduce"}'),
        {"state": "normal", "lease_s": 0},
        {"state": "increase"},
        {"state": "off"},
        {"state": "reduce", "lease_s": 301},
        {"state": "reduce", "lease_s": -1},
        {"state": "reduce", "age_s": 180},
        {"state": "reduce", "age_s": -3600},
        {"state": "reduce", "until": "soon"},
        {"state": "reduce", "until": None},
    ],
    ids=str,
)
def test_all_but_a_sound_reduce_gives_the_supply_back_at_once(message):
    shelly = Shelly()
    shelly.signal("reduce")
    assert shelly.run(5) == [("00", 5)]
    shelly.hear(message) if isinstance(message, str) else shelly.signal(**message)
    assert shelly.run(400) == [("10", 400)]


def test_a_late_signal_ends_at_its_until():
    shelly = Shelly()
    shelly.signal("reduce", age_s=100)
    assert shelly.run(100) == [("00", 79), ("10", 21)]


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_retained_signal_is_not_followed_after_a_start_or_a_new_connection(has_clock):
    shelly = Shelly(has_clock=has_clock, settled_s=1)
    for _ in range(2):
        shelly.signal("reduce", age_s=20)
        assert shelly.run(60) == [("10", 60)]
        shelly.evaluate("device.onConnect(); null")


@pytest.mark.parametrize(
    ("settings", "position", "after_power_cut"),
    [({}, "11", ["on", "restore_last"]), (SG_READY, "00", ["off", "off"])],
)
def test_a_start_gives_normal_and_so_will_a_power_cut(settings, position, after_power_cut):
    left = f"device.switches[0].output = {json.dumps(bool(settings))}"
    shelly = Shelly(settled_s=0, before=f"{left}; device.switches[1].output = true", **settings)
    assert shelly.run(10) == [(position, 10)]
    assert shelly.evaluate("device.switches.map((each) => each.initial_state)") == after_power_cut


def test_sg_ready_passes_through_normal_between_blocked_and_boosted():
    shelly = Shelly(**SG_READY)
    shelly.signal("reduce")
    assert shelly.run(60) == [("10", 60)]
    shelly.signal("increase")
    assert shelly.run(60) == [("00", 5), ("01", 55)]
    shelly.signal("reduce")
    assert shelly.run(200) == [("00", 5), ("10", 174), ("00", 21)]


def test_a_burst_of_signals_does_not_stop_the_script():
    shelly = Shelly(**SG_READY)
    for state in ["reduce", "increase"] * 10:
        shelly.signal(state)
    assert shelly.run(10) == [("01", 10)]


def test_an_output_that_its_protection_switched_off_stays_off():
    shelly = Shelly()
    shelly.evaluate("Object.assign(device.switches[0], {output: false, errors: ['overtemp']})")
    shelly.signal("reduce")
    assert shelly.run(400) == [("00", 400)]
