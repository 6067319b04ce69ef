"""The guard of each kind of asset, in a closed loop with the demo's devices."""

from copy import deepcopy

import pytest

from agent.common.contract.site import Flexibility
from agent.demo import controllers
from agent.demo.devices import INCREASE, NORMAL, REDUCE, Battery, Car, Conditions, House, Tank
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_S
from tests.support.controlled import notice
from tests.support.sites import BOILER, MONDAY, site

COMMANDS = {"reduce": REDUCE, "normal": NORMAL, "increase": INCREASE}
TANK = BOILER.replace("assets.boiler", "assets.it")
PUMP = '[assets.it]\nkind = "heat_pump"\nmax_kw = 2.2\n'


class Loop:
    """A device whose relay follows the signal. Times count from MONDAY."""

    def __init__(self, folder, table, device, days=0):
        self.pipeline = Pipeline(site(folder, table + "follows_signal = true\n"), MONDAY)
        self.device, self.at, self.command, self.signals, self.hidden = device, 0, NORMAL, [], ()
        self.until(days * DAY_S, TICK_S)

    def until(self, end, every=60):
        while self.at < end:
            now_s, shown = MONDAY + self.at, self.shown()
            shown["power_kw"] = self.device.power_kw
            seen = {f"it.{key}": float(shown[key]) for key in shown.keys() - self.hidden}
            self.pipeline.observe(now_s, seen, every)
            for message in self.pipeline.signals(now_s):
                self.signals.append((self.at, message.payload))
                self.command = COMMANDS[message.payload.state]
            self.pipeline.advance(now_s)
            self.device.step(self.conditions(every / HOUR_S), self.command)
            self.at += every
        return self

    def conditions(self, hours):
        return Conditions(self.at, hours)

    def offered_s(self, direction):
        payloads = (each.payload for each in self.pipeline.outlook(MONDAY + self.at))
        offer = next(each for each in payloads if isinstance(each, Flexibility))
        return getattr(offer, direction).hold_s[0]

    def activate(self, direction, length=DAY_S, **more):
        """Return for how long the signal held, and why it ended."""
        start, self.signals = self.at, []
        self.offered_s(direction)
        period = MONDAY + start, MONDAY + start + length
        self.pipeline.notify(MONDAY + start, notice(*period, str(start), direction, **more))
        while self.at <= start + length and not (self.signals and self.command == NORMAL):
            self.until(self.at + 60)
        (first, _), (last, signal) = self.signals[0], self.signals[-1]
        return last - first, signal.reason

    def later(self, hours):
        return deepcopy(self).until(self.at + int(hours * HOUR_S), TICK_S)


class TankLoop(Loop):
    """Two showers after 07:00 and one after 19:00 take two thirds of the tank each day."""

    bath_at, bath_s, coldest_c = -DAY_S, 1800, 100.0

    def shown(self):
        return self.device.probes_c((0.25, 0.75))

    def conditions(self, hours):
        clock = self.at % DAY_S - 300 * (self.at // DAY_S * 5 % 13)
        taps = (7 * HOUR_S, 7.5 * HOUR_S, 19 * HOUR_S)
        draw_kw = 15.0 * any(0 <= clock - each < 600 for each in taps)
        draw_kw += 15.0 * (0 <= self.at - self.bath_at < self.bath_s)
        if draw_kw:
            self.coldest_c = min(self.coldest_c, self.device.water_c[-1])
        return Conditions(self.at, hours, draw_kw=draw_kw)


class RoomLoop(Loop):
    def shown(self):
        return {"indoor_c": round(self.device.sensed_c, 1), "outdoor_c": 2.0}

    def conditions(self, hours):
        return Conditions(self.at, hours, outdoor_c=2.0)


class BatteryLoop(Loop):
    def shown(self):
        return {"soc_pct": round(100 * self.device.soc)}


class CarLoop(Loop):
    """It stays from 18:00 to 07:00, and needs 10 to 14 kWh."""

    leaves_h = 7

    def shown(self):
        car, hour = self.device, self.at % DAY_S / HOUR_S
        if hour == 18:
            car.arrived_s, car.wanted_kwh = self.at, 10 + 4 * (self.at // DAY_S * 0.618 % 1)
        car.plugged = not self.leaves_h <= hour < 18
        return {"plugged": car.plugged}


THERMOSTAT = controllers.thermostat(controllers.setpoint(60), 5)


def at_night(tank, now):
    return THERMOSTAT(tank, now) * (now.local_s % DAY_S < 6 * HOUR_S)


def house():
    return House(controllers.heating_curve(controllers.setpoint(21)), 2.2)


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    return TankLoop(tmp_path_factory.mktemp("tank"), TANK, Tank(THERMOSTAT, 3.0), days=23)


@pytest.fixture(scope="module")
def timed_tank(tmp_path_factory):
    return TankLoop(tmp_path_factory.mktemp("timed"), TANK, Tank(at_night, 3.0), days=8)


@pytest.fixture(scope="module")
def rooms(tmp_path_factory):
    table = PUMP + "comfort_c = 19\nmax_c = 22\ndaily_block_s = 86400\n"
    return RoomLoop(tmp_path_factory.mktemp("rooms"), table, house(), days=5)


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    device = Car(controllers.charge_from(22), 3.7)
    return CarLoop(tmp_path_factory.mktemp("car"), '[assets.it]\nkind = "ev"\n', device, days=18)


def test_a_tank_keeps_a_promised_hold_that_nearly_empties_it(tank):
    loop = tank.later(12)
    offered_s = loop.offered_s("reduce")
    assert loop.activate("reduce")[0] >= offered_s > 20 * HOUR_S
    assert loop.device.water_c.mean() < 30
    assert loop.until(loop.at + 8 * HOUR_S, TICK_S).coldest_c >= 40


def test_a_tank_pauses_through_the_evening_and_heats_in_time_for_the_showers(tank):
    loop = tank.later(12)
    loop.bath_at, loop.bath_s = loop.at + 2 * HOUR_S, 600  # The morning's showers no longer fit.
    held_s, reason = loop.activate("reduce")
    assert (reason, held_s > 12 * HOUR_S) == ("comfort", True)
    assert loop.until(loop.at + DAY_S, TICK_S).coldest_c >= 40


def test_a_tank_lets_go_early_after_a_bath_at_an_unusual_hour(tank):
    usual, bathing = tank.later(11), tank.later(11)
    bathing.bath_at = bathing.at + 5 * HOUR_S + 120
    assert usual.activate("reduce", 10 * HOUR_S) == (10 * HOUR_S, "ended")
    assert bathing.activate("reduce", 10 * HOUR_S)[1] == "comfort"
    assert bathing.until(bathing.at + 8 * HOUR_S).coldest_c >= 40


def test_a_tank_on_a_time_switch_is_let_go_while_it_can_still_heat(timed_tank):
    loop = timed_tank.later(21)
    offered_s = loop.offered_s("reduce")
    held_s, reason = loop.activate("reduce")
    assert (reason, held_s >= offered_s) == ("comfort", True)
    assert 3 * HOUR_S <= held_s < 6 * HOUR_S
    assert loop.until(loop.at + DAY_S, TICK_S).coldest_c >= 40


def test_a_tank_that_seems_barred_is_let_go_when_a_cold_tap_is_likely(timed_tank):
    loop = timed_tank.later(10)
    loop.device.controller, loop.bath_at = THERMOSTAT, loop.at + 5 * HOUR_S
    loop.bath_s = 900
    assert loop.activate("reduce", 12 * HOUR_S)[1] == "comfort"
    assert loop.until(loop.at + 6 * HOUR_S).coldest_c >= 40


@pytest.mark.parametrize("models", ["", '[models]\n"it.draw_kw" = "typical-day"\n'])
def test_a_new_tank_is_let_go_before_it_is_cold(tmp_path, models):
    loop = TankLoop(tmp_path, models + TANK, Tank(THERMOSTAT, 3.0)).until(HOUR_S)
    held_s, reason = loop.activate("reduce")
    assert (reason, held_s > HOUR_S) == ("comfort", True)
    assert loop.until(loop.at + 6 * HOUR_S).coldest_c >= 40


def test_a_tank_is_boosted_to_its_limit(tank):
    loop = tank.later(12)
    offered_s = loop.offered_s("increase")
    held_s, reason = loop.activate("increase")
    assert (reason, held_s >= offered_s > 0) == ("comfort", True)
    assert loop.device.water_c.max() == pytest.approx(75, abs=0.3)


@pytest.mark.parametrize(("direction", "edge_c"), [("reduce", 19), ("increase", 22)])
def test_rooms_keep_their_promise_and_their_band(rooms, direction, edge_c):
    loop = rooms.later(3)
    offered_s = loop.offered_s(direction)
    held_s, reason = loop.activate(direction)
    assert (reason, held_s >= offered_s > 0) == ("comfort", True)
    after_c = [loop.until(loop.at + TICK_S).device.sensed_c for _ in range(24)]
    furthest_c = min(after_c) if direction == "reduce" else max(after_c)
    assert -0.3 < COMMANDS[direction] * (furthest_c - edge_c) < 0.1


def test_a_compressor_gets_its_least_pause_and_then_its_least_run(tmp_path):
    loop = RoomLoop(tmp_path, PUMP + "comfort_c = 20\n", house()).until(HOUR_S)
    loop.conditions = lambda hours: Conditions(loop.at, hours, outdoor_c=2.0, wind=12)
    assert loop.activate("reduce") == (1200, "comfort")
    del loop.conditions
    loop.device.sensed_c, started = 20.8, loop.at
    assert loop.activate("reduce", 2700)[1] == "ended"
    assert loop.signals[0][0] == started + 1200


def test_rooms_that_are_too_cold_already_get_no_lease(rooms):
    loop = rooms.later(1)
    loop.device.sensed_c = 19.0
    assert loop.activate("reduce") == (0, "comfort")


def test_a_room_sensor_that_falls_silent_is_stale(rooms):
    loop = rooms.later(1)
    loop.hidden = ("indoor_c",)
    assert loop.activate("reduce") == (60, "stale")


def test_without_a_room_sensor_the_hold_and_the_day_are_limited(tmp_path):
    loop = RoomLoop(tmp_path, PUMP + "daily_block_s = 3600\nmin_pause_s = 600\n", house())
    loop.hidden = ("indoor_c",)
    assert loop.until(HOUR_S).activate("increase") == (1800, "comfort")
    assert loop.until(5 * HOUR_S).activate("reduce") == (1800, "comfort")
    assert loop.until(7 * HOUR_S).activate("reduce", 900) == (900, "ended")
    assert loop.until(9 * HOUR_S).activate("reduce") == (900, "comfort")
    assert loop.until(11 * HOUR_S).activate("reduce") == (0, "comfort")
    assert loop.until(36 * HOUR_S, 60).activate("reduce", 1800) == (1800, "ended")


@pytest.mark.parametrize(("direction", "limit"), [("reduce", 0.3), ("increase", 1.0)])
def test_a_battery_stops_at_its_reserve_or_when_it_is_full(tmp_path, direction, limit):
    table = '[assets.it]\nkind = "battery"\ncapacity_kwh = 10\nmax_kw = 3\nreserve_pct = 30\n'
    device = Battery(controllers.follow_surplus, 3.0, soc=0.7)
    loop = BatteryLoop(tmp_path, table, device).until(STEP_S)
    offered_s = loop.offered_s(direction)
    held_s, reason = loop.activate(direction)
    assert (reason, held_s >= offered_s > 0) == ("comfort", True)
    assert device.soc == pytest.approx(limit, abs=0.006)


def test_a_car_keeps_its_promise_and_leaves_ready(car):
    loop = car.later(22.5)
    offered_s = loop.offered_s("reduce")
    held_s, reason = loop.activate("reduce")
    assert (reason, held_s >= offered_s > HOUR_S) == ("comfort", True)
    assert loop.until(car.at + 31 * HOUR_S, 60).device.wanted_kwh == pytest.approx(0)


@pytest.mark.parametrize("direction", ["reduce", "increase"])
def test_a_car_that_leaves_is_let_go(car, direction):
    loop = car.later(23)
    loop.leaves_h = 0.5
    assert loop.activate(direction) == (1.5 * HOUR_S, "comfort")


def test_a_car_without_a_record_waits_for_half_an_hour(tmp_path):
    loop = CarLoop(tmp_path, '[assets.it]\nkind = "ev"\n', Car(controllers.charge_from(0), 3.7))
    assert loop.until(19 * HOUR_S, TICK_S).activate("reduce") == (1800, "comfort")
