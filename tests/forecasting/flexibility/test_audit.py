"""The audit and its steering, on plain arrays whose truth is known."""

import json

import numpy as np
import pytest

from forecasting.flexibility.audit import Audit, Evidence, Promises, Record
from forecasting.flexibility.offer import Shift
from forecasting.flexibility.plan import NO_PLAN
from forecasting.flexibility.scenarios import Level, attainable, promise

STEPS = np.arange(48)  # A day's promises start in its first half, so that all end within it.


def promised(longest, moved_kw, level):
    """A shift from each scenario's longest hold in steps and its power, alike for all starts."""
    count = len(longest)
    holds, powers = np.tile(longest, (48, 1)).T, np.tile(moved_kw, (160, 1)).T
    shares = np.full(count, 1 / count)
    return promise(holds, powers, np.ones(160), STEPS, shares, level, 900, NO_PLAN)


def live(days, truth, seed=0):
    """Return each day's kept shares and sizes, for scenarios of 20 ± 3 steps and 2 ± 0.3 kW.

    `truth` turns the day and a standard normal error, which is mostly the same all day long, into
    the factor by which that day differs from the scenarios' mean.
    """
    rng, audit, promises, found = np.random.default_rng(seed), Audit(), Promises(), []
    for day in range(days):
        scenarios = 1 + 0.15 * rng.normal(size=40)
        shift = promised(20 * scenarios, 2 * scenarios, audit.level(0.95))
        errors = rng.normal() * 0.8 + rng.normal(size=8).repeat(12) * 0.6
        factors = truth(day, errors)
        evidence = Evidence(day * 86400, 20 * 900 * factors, 2 * factors.repeat(3), 0)
        promises.add(day * 86400, shift, STEPS)
        audit.review(promises, evidence)
        kept = np.mean(shift.hold_s <= evidence.longest_s[:48])
        found.append((kept, shift.hold_s.mean() / 900, shift.firm_kw.mean()))
    return audit, *np.array(found).T


@pytest.mark.parametrize(("bias", "scatter"), [(1, 0.15), (0.8, 0.15), (1, 0.3), (0.9, 0.02)])
def test_offers_come_to_be_kept_as_often_as_stated_whatever_the_scenarios_say(bias, scatter):
    homes = [live(60, lambda _, error: bias + scatter * error, seed) for seed in range(4)]
    kept = [each[1][14:].mean() for each in homes]
    assert min(kept) >= 0.92
    assert np.mean(kept) >= 0.945
    best_steps = 20 * (bias - 1.645 * scatter)
    assert np.mean([each[2][14:] for each in homes]) > 0.8 * best_steps


def test_offers_that_never_fail_grow():
    audit, kept, holds, firm_kw = live(30, lambda _, error: 1 + 0 * error)
    assert kept.min() == 1
    # The scenarios' own bounds are 1.645 deviations below their mean, and the boldest 1.15.
    assert holds[-10:].mean() > 20 * (1 - 0.15 * 1.4) - 0.5  # Holds are rounded down.
    assert firm_kw[-10:].mean() > 2 * (1 - 0.15 * 1.4)
    assert audit.record() == Record(30 * 48, 1.0, 1.0)


def test_offers_shrink_below_the_least_scenario_within_days():
    _, kept, holds, _ = live(7, lambda _, error: 0.45 + 0 * error)
    assert kept[0] == 0
    assert kept[3:].min() == 1
    assert holds[3:].min() > 0


def test_a_holiday_is_forgiven_within_two_weeks():
    _, _, _, firm_kw = live(62, lambda day, error: (1 + 0.05 * error) * (not 30 <= day < 44))
    assert firm_kw[36:44].mean() < 0.5 * firm_kw[20:30].mean()
    assert firm_kw[58:].mean() > 0.8 * firm_kw[20:30].mean()


def test_one_spell_is_set_aside_once_it_is_over_but_a_second_one_is_not():
    spells = {20, 21, 22, 35, 36, 37}
    *_, firm_kw = live(44, lambda day, error: 1 + 0.05 * error - 0.7 * (day in spells))
    usual_kw = firm_kw[10:20].mean()
    assert firm_kw[23] < 0.5 * usual_kw
    assert firm_kw[25:35].mean() > 0.9 * usual_kw
    assert firm_kw[38:].mean() < 0.5 * usual_kw


def test_offers_shrink_on_the_third_day_of_failures_that_a_long_record_would_outweigh():
    _, kept, holds, _ = live(46, lambda day, error: 1 + 0 * error - 0.45 * (day >= 40))
    assert kept[40] == 0
    assert 0 < holds[42:].min() <= holds[42:].max() < 0.8 * holds[30:40].mean()
    assert kept[43:].min() == 1


def test_a_start_that_the_worst_days_missed_is_no_firmer_than_its_neighbours():
    moved_kw = np.ones((40, 160))
    moved_kw[:4, :20] = moved_kw[:4, 21:] = 0
    terms = np.ones((40, 48)), moved_kw, np.ones(160), STEPS, np.full(40, 1 / 40), Level(0.95)
    assert promise(*terms, 900, NO_PLAN).firm_kw[20] == pytest.approx(0.2)
    moved_kw[:] = moved_kw[0]  # A peak that all days share is firm.
    assert promise(*terms, 900, NO_PLAN).firm_kw[20] == pytest.approx(1)


def test_a_restart_within_a_spell_loses_nothing():
    audit, *_ = live(12, lambda day, _: np.full(96, 1.0 if day < 10 else 0.3))
    restored = Audit()
    restored.restore(json.loads(json.dumps(audit.state())))
    assert restored.state() == audit.state()
    assert restored.state()["firm"]["bad_days"][0] == 2


def test_the_record_counts_what_was_published_and_passes_over_gaps():
    audit, promises = Audit(), Promises()
    hold_s, firm_kw = np.array([1800.0, 1800, 1200, 1800, 0, 86400]), np.ones(6)
    promises.add(0, Shift(hold_s, firm_kw, firm_kw, firm_kw, hold_s), np.arange(6))
    longest_s = np.array([1800, 1500, np.inf, np.inf, 0, 0, 0, 0])
    movable_kw = np.array([1.0] * 6 + [1, 1, 1, 0.9, 9, 9] + [np.nan] * 12)
    audit.review(promises, Evidence(0, longest_s, movable_kw, 0))
    assert audit.record() == Record(3, pytest.approx(2 / 3), pytest.approx(2 / 3))
    assert promises.earliest_s == 5 * 900  # That hold is not over yet.


@pytest.mark.parametrize("days", [20, 56])
def test_few_days_are_read_far_enough_out_to_keep_the_confidence(days):
    rng, level, kept = np.random.default_rng(0), Level(0.95), []
    for _ in range(400):
        power_kw = rng.random(days)  # A new day's power is above x with the chance 1 - x.
        kept.append(1 - promised(np.full(days, 4), power_kw, level).firm_kw[30])
    assert np.mean(kept) == pytest.approx(0.95, abs=0.007)


def test_no_more_confidence_is_stated_than_the_past_days_bear():
    assert [attainable(0.99, np.ones(days)) for days in (0, 10, 56)] == [0.95, 0.95, 0.982]
    assert attainable(0.9, np.zeros(56)) == 0.9
