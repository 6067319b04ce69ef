"""Each kind of asset is activated day after day, beside a twin that is left alone."""

import shutil
from contextlib import closing
from functools import cache

import numpy as np
import pytest

from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import StateSaver, row_of
from agent.gateway.store.database import Store
from tests.support.controlled import ASSETS, PER_DAY, PER_HOUR, TICK_S, Run, notice, rows
from tests.support.sites import MONDAY, site

DAYS = 2
WARM_DAYS = {"boiler": 3, "heat_pump": 5, "battery": 4, "ev": 13}
CASES = [
    ("boiler", "reduce", 7, 9),
    ("boiler", "increase", 12, 13),
    ("heat_pump", "reduce", 17, 19),
    ("heat_pump", "increase", 12, 13),
    ("battery", "reduce", 18, 19),
    ("battery", "increase", 3, 4),
    ("ev", "reduce", 22, 24),
    ("ev", "increase", 19, 20),
]


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    @cache
    def home(kind):
        """Its undisturbed log, the agent before the first activation, its folder, and the twin."""
        folder, free = tmp_path_factory.mktemp(kind), rows(kind, WARM_DAYS[kind] + DAYS + 1)
        warm, quarters = Run(site(folder, ASSETS[kind])), []
        warm.until(free, WARM_DAYS[kind] * PER_DAY, quarters.extend).outlook()
        with closing(Store(folder)) as store:
            store.add(map(row_of, quarters))
        return (
            free,
            warm,
            folder,
            warm.fork().until(free, warm.tick + DAYS * PER_DAY + 12 * PER_HOUR),
        )

    return home


class Trial:
    def __init__(self, homes, kind, direction, start_h, end_h, days=DAYS):
        self.free, self.warm, self.folder, self.twin = homes(kind)
        self.direction, self.sign = direction, 1 if direction == "increase" else -1
        firsts = range(self.warm.tick, self.warm.tick + days * PER_DAY, PER_DAY)
        self.spans = [range(n + start_h * PER_HOUR, n + end_h * PER_HOUR) for n in firsts]
        taken = {tick for span in self.spans for tick in span}
        self.log = rows(kind, len(self.free) // PER_DAY, lambda tick: self.sign * (tick in taken))

    def tell(self, run, span):
        times = (MONDAY + tick * TICK_S for tick in (span.start, span.stop))
        run.pipeline.notify(run.now_s, notice(*times, str(span.start), self.direction))

    def moved_kwh(self, ticks):
        moved_kw = (self.log[n]["it.power_kw"] - self.free[n]["it.power_kw"] for n in ticks)
        return self.sign * sum(moved_kw) / PER_HOUR

    def false_habit(self, run, series="it.power_kw"):
        """The energy by which its model is off from the twin's, in the activation's hours."""
        own, twins = (
            each.pipeline.models[series].expect(
                MONDAY + self.spans[-1].start * TICK_S + 2 * 86400, 4
            )
            for each in (run, self.twin)
        )
        return abs((own - twins).mean())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}-{case[1]}")
def test_offers_follow_the_notice_and_the_delivery_is_what_was_moved(homes, case):
    trial = Trial(homes, *case)
    run, span = trial.warm.fork(), trial.spans[0]
    before = run.until(trial.log, span.start - PER_HOUR).outlook()
    trial.tell(run, span)
    steps = slice(4, 4 + len(span) // 3)
    true_kw = np.mean([trial.log[tick]["it.power_kw"] for tick in span])
    after = run.outlook()
    for power_kw in (after["it"].baseline_kw, after["it.power_kw"].mean):
        assert np.mean(power_kw[steps]) == pytest.approx(true_kw, rel=0.25, abs=0.01)
    moved = {
        s: np.subtract(after[s].mean, before[s].mean) for s in ("it.power_kw", "grid.power_kw")
    }
    assert moved["grid.power_kw"] == pytest.approx(moved["it.power_kw"], abs=0.003)
    for shift in (after["it"].reduce, after["it"].increase):
        assert not any(shift.hold_s[steps])
        assert all(hold_s <= 900 * (4 - step) for step, hold_s in enumerate(shift.hold_s[:4]))
    during = run.until(trial.log, span.start + 6).outlook()["it"]
    assert during.baseline_kw[0] == pytest.approx(true_kw, rel=0.25, abs=0.01)
    assert during.reduce.hold_s[0] == during.increase.hold_s[0] == 0

    run.until(trial.log, span.start + PER_DAY - PER_HOUR)
    (delivery,) = run.pipeline.ledger.unsent.values()
    assert delivery.final
    assert delivery.baseline_kw[: len(span) // 3] == before["it"].baseline_kw[steps]
    assert delivery.measured_kwh == pytest.approx(true_kw * len(span) / PER_HOUR, abs=0.002)
    # A boiler's first days are filled up with made-up baths, which blur its baseline.
    assert 0 < delivery.delivered_kwh < 1.6 * trial.moved_kwh(span)
    if case[0] in ("battery", "ev"):
        assert delivery.delivered_kwh == pytest.approx(trial.moved_kwh(span), rel=0.2)
        assert delivery.rebound_kwh == pytest.approx(delivery.delivered_kwh, rel=0.25)
    # The house is taken for longer than it offered.
    assert delivery.comfort_held is (case[0] != "heat_pump")


@pytest.mark.parametrize("case", [CASES[n] for n in (0, 3, 4, 6)], ids=lambda case: case[0])
def test_no_false_habit_is_learnt_also_from_the_store_or_a_late_notice(homes, case, tmp_path):
    trial = Trial(homes, *case)
    told, untold, late = (trial.warm.fork() for _ in range(3))
    untold.until(trial.log, trial.twin.tick)
    for run, delay in ((told, -PER_HOUR), (late, 5 * PER_HOUR)):
        folder, quarters = shutil.copytree(trial.folder, tmp_path / str(delay)), []
        with closing(Store(folder)) as store:
            saver = StateSaver(store, run.pipeline)
            for span in trial.spans:
                trial.tell(run.until(trial.log, span.start + delay, quarters.append), span)
                saver.save([each for closed in quarters for each in closed])
                quarters.clear()
            run.until(trial.log, trial.twin.tick, quarters.extend)
            saver.save(quarters)
            store.drop_states()
            rebuilt = Run(run.pipeline.site)
            rebuilt.pipeline = Pipeline(run.pipeline.site, run.now_s)
            StateSaver(store, rebuilt.pipeline).restore()
        for series in ("it.power_kw", "grid.power_kw"):
            assert trial.false_habit(run, series) < 0.4 * trial.false_habit(untold, series)
            assert trial.false_habit(rebuilt, series) == trial.false_habit(run, series)
        scores = [
            each.pipeline.learning.scorecards["it.power_kw"].tally() for each in (run, untold)
        ]
        assert scores[0].rmse < 0.6 * scores[1].rmse


@pytest.mark.parametrize("delay", [-PER_HOUR, 3 * PER_HOUR])
def test_a_pause_is_not_taken_for_the_tanks_thermostat(homes, delay):
    trial = Trial(homes, *CASES[0], days=1)
    (span,), told, untold = trial.spans, trial.warm.fork(), trial.warm.fork()
    trial.tell(told.until(trial.log, span.start + delay), span)
    before, own, spoilt = (
        np.array(run.until(trial.log, end).pipeline.parts()["it thermostat"].state()["misses"])
        for run, end in (
            (trial.warm.fork(), span.start),
            (told, span.stop + 12),
            (untold, span.stop + 12),
        )
    )
    assert abs(own - before).max() < 0.5 * abs(spoilt - before).max()


def test_a_tank_that_is_kept_off_until_it_is_cold_has_failed(homes):
    trial = Trial(homes, "boiler", "reduce", 7, 31, days=1)
    run, (span,) = trial.warm.fork(), trial.spans
    log = [
        row | {"it.tank_2_c": min(row["it.tank_2_c"], row["it.tank_1_c"] + 20)} for row in trial.log
    ]
    trial.tell(run, span)
    (delivery,) = run.until(log, span.stop).pipeline.ledger.unsent.values()
    assert delivery.comfort_held is False


def test_a_car_that_leaves_before_it_has_caught_up_has_failed(homes):
    for end_h in (30, 32):
        trial = Trial(homes, "ev", "reduce", 22, end_h, days=1)
        run, (span,) = trial.warm.fork(), trial.spans
        trial.tell(run.until(trial.log, span.start - PER_HOUR), span)
        (delivery,) = run.until(trial.log, span.stop + 24).pipeline.ledger.unsent.values()
        assert (delivery.final, delivery.comfort_held) == (True, False)
        assert run.pipeline.learnt()["it"]["per_stay_kwh"] == 14


def test_a_battery_does_not_offer_again_what_it_has_to_deliver(homes):
    trial = Trial(homes, *CASES[4])
    run, span = trial.warm.fork(), trial.spans[0]
    before = run.until(trial.log, span.start - PER_HOUR).outlook()["it"].reduce.hold_s
    trial.tell(run, span)
    after = run.outlook()["it"].reduce.hold_s
    assert 0 < after[8] < before[8]
    assert after[4 * 22] == before[4 * 22] > 0  # the sun has filled it again
