"""Readings that look right and are not, and honest homes that look like them."""

import json
import math
import random
import re

import pytest

from agent.gateway.pipeline.intake import Intake
from agent.gateway.pipeline.replay import replay
from tests.support.parts import restore_all, states_of
from tests.support.sites import BOILER, GRID, MONDAY, PUMP, site

PV = '[assets.pv]\nkind = "pv"\n'
BATTERY = '[assets.battery]\nkind = "battery"\ncapacity_kwh = 8\nmax_kw = 4\n'
MIDNIGHT = MONDAY - 3600  # in Vienna
G, P, B, SOC = "grid.power_kw", "pv.power_kw", "battery.power_kw", "battery.soc_pct"


def home(days, *, battery=False, peak_kw=6.0, seed=1):
    """Yield each quarter hour's number of hours since the start, true load and readings."""
    dice, kwh = random.Random(seed), 4.0
    for step in range(96 * days):
        hour = step / 4 % 24
        load = dice.uniform(0.25, 0.4) + dice.uniform(0.5, 1.2) * (int(hour) in (7, 12, 18, 19, 20))
        pv = peak_kw * max(math.cos((hour - 12.5) * math.pi / 13), 0) ** 2 * dice.uniform(0.7, 1)
        pv = round(pv * (abs(hour - 12.5) < 6.5), 3)
        charge = battery * min(max(pv - load, -4, 4 * (0.8 - kwh)), 4, 4 * (8 - kwh))
        row = {G: round(load - pv + charge, 3), P: pv}
        yield step / 4, load, row | ({B: charge, SOC: round(12.5 * kwh)} if battery else {})
        kwh += charge / 4


class Run:
    """Feeds an intake a changed home, and restarts it every day."""

    def __init__(self, folder, tables, change, days=4, **options):
        assets = site(folder, *tables).build_assets()
        self.intake, self.quarters, self.problems = Intake(assets, MIDNIGHT), {}, {}
        self.assets = {asset.name: asset for asset in assets}
        known = {asset.series(name) for asset in assets for name in asset.reads}
        for hours, load, row in home(days, **options):
            self.now_s = now_s = MIDNIGHT + 3600 * hours
            if hours % 24 == 15:
                saved = json.dumps(states_of(self.intake.parts()), allow_nan=False)
                self.intake = Intake(assets, now_s)
                restore_all(self.intake.parts(), json.loads(saved))
            row |= change(hours, load, row)
            self.intake.observe(now_s, {k: v for k, v in row.items() if k in known}, 1800)
            if hours:
                self.quarters[hours - 0.25] = self.intake.close()
            if problems := self.intake.problems(now_s + 61):
                self.problems[hours] = [f"{each.subject}: {each.message}" for each in problems]

    def offers_on(self, asset):
        return self.intake.seen_s(self.assets[asset], self.now_s) == self.now_s


@pytest.fixture
def run(tmp_path):
    return lambda *arguments, **options: Run(tmp_path, *arguments, **options)


SOLAR, HYBRID = (GRID, PV), (GRID, PV, BATTERY)
# The assets, whether the home has a battery, the fault, the problem, and an hour that it spoils.
FAULTS = {
    "import only": (SOLAR, 0, lambda h, kw, r: {G: max(r[G], 0)}, "grid: .* be exporting", 13),
    "import only, with a battery": (
        *(HYBRID, 1, lambda h, kw, r: {G: max(r[G], 0)}, "grid: .* must be", 14),
    ),
    "import only from the third day": (
        *(SOLAR, 0, lambda h, kw, r: {G: max(r[G], -99 * (h < 48))}, "grid: .* exporting", 13),
    ),
    "export only": (SOLAR, 0, lambda h, kw, r: {G: min(r[G], 0)}, "grid: .* be importing", 2),
    "reversed meter": (SOLAR, 0, lambda h, kw, r: {G: -r[G]}, "grid: .* seems reversed", 13),
    "reversed meter without PV": ((GRID,), 0, lambda h, kw, r: {G: -kw}, "grid: .* reversed", 2),
    "meter without a sign": (SOLAR, 0, lambda h, kw, r: {G: abs(r[G])}, "grid: .* as import", 13),
    "meter in W": (SOLAR, 0, lambda h, kw, r: {G: 1000 * r[G]}, "grid: .* in W", 2),
    "PV left out": ((GRID,), 0, lambda h, kw, r: {}, "grid: .* negative load$", 13),
    "PV that reads 0": (SOLAR, 0, lambda h, kw, r: {P: 0.0}, "pv: .* while the home exports", 13),
    "PV not behind the meter": (SOLAR, 0, lambda h, kw, r: {G: kw}, "pv: .* counted twice", 13),
    "PV twice": (
        *((*SOLAR, PV.replace(".pv", ".roof")), 0),
        *(lambda h, kw, r: {"roof.power_kw": r[P]}, "pv: .* counted twice", 13),
    ),
    "PV in W": (SOLAR, 0, lambda h, kw, r: {P: 1000 * r[P]}, "pv: .* in W", 7),
    "PV in the dark": (
        *(SOLAR, 0, lambda h, kw, r: {P: max(r[P], 0.8 + h % 1)}, "pv: .* of the night", 2),
    ),
    "battery left out": (SOLAR, 1, lambda h, kw, r: {}, "grid: .* be importing", 22),
    "battery in the PV's power": (
        *(HYBRID, 1, lambda h, kw, r: {P: max(r[P] - r[B], 0)}, "(pv|battery): ", 9),
    ),
    "reversed battery": (HYBRID, 1, lambda h, kw, r: {B: -r[B]}, "battery: .* wrong sign", 22),
    "charge without power": ((BATTERY,), 1, lambda h, kw, r: {B: 0.0}, "battery: .* small", None),
    "power without charge": ((BATTERY,), 1, lambda h, kw, r: {SOC: 50}, "battery: .* move", None),
    "a load with its own supply": (
        *((*SOLAR, PUMP), 0, lambda h, kw, r: {"pump.power_kw": 1.5 + h % 1}, "pump: .* fit", 2),
    ),
}


@pytest.mark.parametrize("case", FAULTS)
def test_a_fault_is_named_and_neither_learnt_nor_offered_on(run, case):
    tables, battery, change, problem, hour = FAULTS[case]
    found = run(tables, change, battery=battery)
    standing = found.problems.get(72 + (hour or 22) + 0.25, [])
    assert any(re.match(problem, text) for text in standing), standing
    if hour:
        assert not found.quarters[72 + hour].has_load
    if BATTERY in tables:
        assert not found.offers_on("battery")


@pytest.mark.parametrize("case", ["import only", "PV left out", "PV not behind the meter"])
def test_a_fault_of_the_day_leaves_the_nights_load(run, case):
    found = run(FAULTS[case][0], FAULTS[case][2])
    assert all(found.quarters[72 + hour].has_load for hour in (0, 2, 4, 22))


@pytest.mark.parametrize("case", ["import only", "reversed meter", "reversed battery", "PV in W"])
def test_a_problem_ends_once_the_fault_is_mended(run, case):
    tables, battery, change, _, _ = FAULTS[case]
    found = run(tables, lambda h, kw, r: change(h, kw, r) if h < 48 else {}, battery=battery)
    assert 47 in found.problems
    assert max(found.problems) < 48 + 14


def diverter(hours, load, row):
    return {G: round(min(row[G] + min(max(-row[G], 0), 3), load) + 0.01 * math.sin(9 * hours), 3)}


HONEST = {
    "PV": (SOLAR, 0, lambda h, kw, r: {}),
    "PV and a battery": (HYBRID, 1, lambda h, kw, r: {}),
    "an export limit of 0": (SOLAR, 0, lambda h, kw, r: {G: max(r[G], 0), P: min(r[P], kw)}),
    "a heater that takes the surplus": (SOLAR, 0, diverter),
    "a shop that never exports": (SOLAR, 0, lambda h, kw, r: {G: r[G] + 6 * (7 < h % 24 < 18)}),
    "an empty house": (SOLAR, 0, lambda h, kw, r: {G: r[G] if h < 24 else 0.06 - r[P]}),
    "snow": (SOLAR, 0, lambda h, kw, r: {G: kw, P: 0.0} if h > 24 else {}),
    "an inverter's standby draw": (SOLAR, 0, lambda h, kw, r: {P: r[P] or 0.02}),
    "a capacity that was guessed": (HYBRID, 1, lambda h, kw, r: {SOC: 25 + r[SOC] / 2}),
    "a charge that is corrected": (HYBRID, 1, lambda h, kw, r: {SOC: r[SOC] - 20 * (h % 24 == 15)}),
    "a full battery that idles": ((BATTERY,), 1, lambda h, kw, r: {B: 0.08, SOC: 100}),
}


@pytest.mark.parametrize("case", HONEST)
@pytest.mark.parametrize("seed", [1, 2])
def test_an_honest_home_raises_no_alarm(run, case, seed):
    tables, battery, change = HONEST[case]
    found = run(tables, change, battery=battery, seed=seed)
    assert found.problems == {}
    assert all(each.has_load for each in found.quarters.values())


def test_an_inverter_may_sleep_at_night_but_not_by_day(run):
    found = run(SOLAR, lambda h, kw, r: {P: r[P] if r[P] > 0.02 and h < 72 else None})
    assert found.quarters[2].values[P] == found.quarters[50].values[P] == 0
    assert 72 + 8 < min(found.problems) < 72 + 11
    assert found.quarters[72 + 12].values[P] is None
    assert found.problems[72 + 23] == ["pv: pv.power_kw has no value in daylight"]
    assert found.quarters[72 + 22].values[P] == 0


def test_an_inverter_that_falls_silent_at_full_power_is_not_asleep(run):
    found = run(SOLAR, lambda h, kw, r: {P: None} if h >= 39 else {}, days=2)
    assert min(found.problems) == 39


def test_an_empty_battery_may_sleep_until_the_home_exports(run):
    def change(hours, load, row):
        is_off = hours >= 78 or (row[SOC] <= 10 and row[B] <= 0 and 3 < hours % 24 < 9)
        return {G: round(load - row[P], 3), B: None, SOC: None} if is_off else {}

    found = run(HYBRID, change, battery=True, peak_kw=1.8)
    assert found.quarters[48 + 5].values[B] == 0
    assert 72 + 9 < min(found.problems) < 72 + 14


def test_a_warm_tank_whose_probes_never_cool_is_frozen(run):
    frozen = {"boiler.power_kw": 0.0, "boiler.tank_1_c": 57.9, "boiler.tank_2_c": 57.9}
    found = run([BOILER], lambda h, kw, r: frozen, days=1)
    assert min(found.problems) == 6
    assert found.quarters[12].values == dict.fromkeys(frozen)
    assert not found.offers_on("boiler")


def test_a_tank_at_room_temperature_may_stand_still(run):
    cold = {"boiler.power_kw": 0.0, "boiler.tank_1_c": 19.4, "boiler.tank_2_c": 20.1}
    assert run([BOILER], lambda h, kw, r: cold, days=2).problems == {}


@pytest.mark.parametrize(("zeros", "taken"), [(1, [15, None, 15]), (90, [15, None, 0])])
def test_a_charge_that_leaps_to_0_is_doubted_until_it_lasts(tmp_path, zeros, taken):
    intake = Intake(site(tmp_path, BATTERY).build_assets(), MONDAY)
    read = [15, *[0] * zeros, 15 * (zeros == 1)]
    found = [intake.observe(MONDAY + 10 * n, {SOC: pct}, 60)[SOC] for n, pct in enumerate(read)]
    assert [*found[:2], found[-1]] == taken


def test_a_slow_counter_holds_up_no_other_series(tmp_path):
    def rows():
        for hours, load, _ in home(1):
            clock.append(MIDNIGHT + 3600 * hours)
            yield clock[-1], {G: load + 1, "pump.energy_kwh": 8200 + min(hours, 4) // 1}

    clock, sent = [], {}
    for message in replay(site(tmp_path, GRID, PUMP), rows(), 900, 10**9):
        if message.topic.endswith("measurement"):
            each = message.payload
            sent.setdefault(each.start.timestamp(), []).append((clock[-1], each))
    assert len(sent) == 96
    for start_s, revisions in sent.items():
        assert revisions[0][0] <= start_s + 1800
        assert revisions[0][1].values[G] > 1
        assert [each.revision for _, each in revisions] == list(range(len(revisions)))
        assert [each.final for _, each in revisions] == [False] * (len(revisions) - 1) + [True]
    early, late = (each.values["pump.power_kw"] for _, each in sent[MIDNIGHT + 7200])
    assert (early, late) == (None, 1)
