"""The finder names the rule and the limits behind the log of a made-up battery."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.assets.battery import Battery
from forecasting.assets.battery_limits import FinalTaper, ShownLimits
from forecasting.controllers.battery_finder import BatteryFinder
from forecasting.controllers.log import Entry
from forecasting.core.calendar import Calendar

ZONE = ZoneInfo("Europe/Vienna")
# The clocks go forward on the fourteenth day.
CALENDAR, START_S = Calendar(ZONE), int(datetime(2027, 3, 15, tzinfo=ZONE).timestamp())
DAYS, CAPACITY_KWH, FULL_KW = 16, 10.0, 4.0
RATED = Battery(CAPACITY_KWH, FULL_KW, FULL_KW, reserve_kwh=0.5, efficiency=1.0)
RANDOM = np.random.default_rng(3)
DAY, SLOT = np.divmod(CALENDAR.local_steps(START_S, DAYS * 96, 900), 96)
DAY, HOUR = DAY - DAY[0], SLOT / 4
PRICES = RANDOM.uniform(0.05, 0.3, (DAYS + 1, 24)).round(4)
PRICE, RANK = PRICES[DAY, SLOT // 4], PRICES.argsort().argsort()[DAY, SLOT // 4]
SUN = np.maximum(np.sin((HOUR - 6) * np.pi / 12), 0) * RANDOM.uniform(0.6, 1, DAYS + 1)[DAY]
LOAD_KW = RANDOM.uniform(0.4, 1.1, len(DAY)) + 5 * (RANDOM.random(len(DAY)) < 0.03)
DICE = RANDOM.uniform(-3, 3, len(DAY) // 4).repeat(4)
PLAIN = "charges with spare solar power and covers the home's load"


def between(first, last):
    return (HOUR - first) % 24 < (last - first) % 24


def finder_of(
    wanted=lambda step, soc, surplus_kw: surplus_kw,
    peak_kw=7.0,
    floor=0.05,
    ceiling=1.0,
    charge_kw=lambda soc: FULL_KW,
    discharge_kw=FULL_KW,
    inverter_kw=np.inf,
    pv_limit_kw=np.inf,
    exports=True,
):
    """Return the finder after a log in which `wanted` asked for the power, tick by tick."""
    finder, soc = BatteryFinder(RATED), 0.5
    kw_per_share, ceilings = 12 * CAPACITY_KWH, np.broadcast_to(ceiling, DAY.shape).tolist()
    suns_kw = np.minimum(peak_kw * SUN, pv_limit_kw).tolist()
    for step, (sun_kw, load_kw) in enumerate(zip(suns_kw, LOAD_KW.tolist(), strict=True)):
        power_kw = pv_kw = 0.0
        for _ in range(3):
            out_kw = min(discharge_kw, max(inverter_kw - sun_kw, 0), (soc - floor) * kw_per_share)
            in_kw = min(charge_kw(soc), max(ceilings[step] - soc, 0) * kw_per_share)
            kw = min(max(wanted(step, soc, sun_kw - load_kw), -out_kw), in_kw)
            soc, power_kw = soc + kw / kw_per_share, power_kw + kw / 3
            pv_kw += min(sun_kw, kw + inverter_kw, np.inf if exports else max(kw + load_kw, 0)) / 3
        entry = Entry(power_kw, 0, 0, PRICE[step], pv_kw - load_kw, round(100 * soc), pv_kw)
        finder.learn(START_S + 900 * step, entry)
    return finder


def charges(on, level=1.0, kw=FULL_KW):
    return lambda step, soc, spare: (kw if soc < level else max(spare, 0)) if on[step] else spare


def holds(on, level):
    return lambda step, soc, spare: max(spare, 0) if on[step] and soc <= level else spare


NIGHT, NOON, EVENING = between(1, 4), between(5, 12), between(17, 19)
RULES = {
    "self_consumption": ({}, [PLAIN]),
    "self_consumption+timer: to a level": (
        {"wanted": charges(NIGHT, 0.69, 3.0), "peak_kw": 2},
        ["charges from the grid to 70% from 01:00 to 04:00"],
    ),
    "self_consumption+timer: on workdays": (
        {"wanted": charges(NIGHT & (DAY % 7 < 5)), "peak_kw": 2},
        ["on workdays charges from the grid to 100% from 01:00 to 04:00"],
    ),
    "self_consumption+timer: begun four days ago": (
        {"wanted": charges(NIGHT & (DAY >= DAYS - 4)), "peak_kw": 2},
        ["from 01:00 to 04:00"],
    ),
    "self_consumption: a timer ended four days ago": (
        {"wanted": charges(NIGHT & (DAY < DAYS - 4)), "peak_kw": 2},
        [PLAIN],
    ),
    "self_consumption+timer: held": (
        {"wanted": holds(between(18, 23), 0.8)},
        ["keeps 80% from", "to 23:00"],
    ),
    "self_consumption+timer: late charging": (
        {"wanted": lambda step, soc, spare: min(spare, 0) if NOON[step] and soc > 0.3 else spare},
        ["charges to no more than 3", "to 12:00"],
    ),
    "self_consumption+timer: evening export": (
        {"wanted": lambda step, soc, spare: min(spare, -2.5) if EVENING[step] else spare},
        ["discharges to", "from 17:00 to 19:00"],
    ),
    "self_consumption+price": (
        {"wanted": charges(RANK < 3), "peak_kw": 2},
        ["in each day's 3 cheapest hours"],
    ),
    "self_consumption+price: held": (
        {"wanted": holds(RANK < 12, 1.0)},
        ["keeps 100% in each day's 12 cheapest hours"],
    ),
    "off": ({"wanted": lambda step, soc, spare: spare * (DAY[step] < DAYS - 2)}, ["switched off"]),
    "history": ({"wanted": lambda step, soc, spare: DICE[step]}, ["past days"]),
}


@pytest.mark.parametrize("case", RULES)
def test_the_rule_is_found_and_put_in_words(case):
    home, phrases = RULES[case]
    choice = finder_of(**home).choice(CALENDAR, FULL_KW)
    said = choice.describe("charges")
    assert choice.name == case.partition(":")[0], said
    assert [phrase for phrase in phrases if phrase not in said] == [], said


def test_a_timer_and_prices_are_found_together():
    timed, priced = charges(between(22, 0)), charges(RANK < 2)
    finder = finder_of(lambda *now: max(timed(*now), priced(*now)), peak_kw=1, ceiling=1.0)
    assert {*finder.choice(CALENDAR, FULL_KW).name.split("+")} >= {"timer", "price"}


LIMITS = {
    "none": ({}, {}),
    "levels that were merely never passed": ({"peak_kw": 2.2}, {}),
    "an array's own inverter": ({"pv_limit_kw": 4.0}, {}),
    "backup reserve": ({"floor": 0.5}, {"floor": 0.5}),
    "ceiling": ({"ceiling": 0.82}, {"ceiling": 0.82}),
    "ceiling without export": ({"ceiling": 0.82, "exports": False}, {"ceiling": 0.82}),
    "ceiling but for balancing": ({"ceiling": np.where(DAY % 7 == 6, 1, 0.8)}, {"ceiling": 0.8}),
    "ceiling lifted": ({"ceiling": np.where(DAY < DAYS - 3, 0.8, 1)}, {}),
    "slow charging": ({"charge_kw": lambda soc: 2.2}, {"charge_kw": 2.2}),
    "slow discharging": ({"discharge_kw": 2.5}, {"discharge_kw": 2.5}),
    "taper": ({"charge_kw": lambda soc: FULL_KW * min((1 - soc) / 0.3, 1)}, {"taper": 0.3}),
    "half power near the top": (
        {"charge_kw": lambda soc: FULL_KW if soc < 0.7 else FULL_KW / 2},
        {"taper": 0.3, "slow_share": 0.5},
    ),
    "shared inverter": ({"inverter_kw": 4.6}, {"inverter_kw": 4.6}),
}


@pytest.mark.parametrize("case", LIMITS)
def test_the_limits_that_the_log_shows_are_found_and_no_others(case):
    home, limits = LIMITS[case]
    finder = finder_of(**home)
    assert {"floor": 0.05} | finder.state() == pytest.approx({"floor": 0.05} | limits, rel=0.03)
    assert finder.choice(CALENDAR, FULL_KW).name == "self_consumption"


def test_a_ceiling_is_remembered_through_a_winter_and_a_restart():
    saved = json.dumps(finder_of(ceiling=0.8).state())
    finder = BatteryFinder(RATED)
    finder.restore(json.loads(saved))
    for step in range(5 * 96):
        finder.learn(START_S + 900 * step, Entry(0.0, 0, 0, np.nan, -0.5, 5.0, 0.0))
    assert finder.limits == ShownLimits(floor=0.05, ceiling=0.8)


@pytest.mark.parametrize(("true_share", "least", "most"), [(0.001, 0.01, 0.02), (0.07, 0.05, 0.05)])
def test_the_final_taper_is_shortened_only_by_fast_charging_near_the_top(true_share, least, most):
    taper = FinalTaper(FULL_KW)
    for _ in range(10):
        for soc in np.linspace(0.9, 0.999, 30):
            taper.observe(FULL_KW * min((1 - soc) / true_share, 0.8), round(soc, 2))
        taper.close_day()
    assert least <= taper.share <= most


def test_the_surplus_that_a_full_battery_hides_is_restored_only_without_export():
    end_s = START_S + 900 * len(DAY)
    past_kw = np.zeros((1, 96))  # A past day on which it stood idle, without any surplus.
    restored_kw = finder_of(exports=False).uncurtailed_kw(end_s, past_kw, past_kw)[0]
    assert restored_kw[4 * 9] > 1
    assert restored_kw[4 * 22] == 0
    assert not finder_of().uncurtailed_kw(end_s, past_kw, past_kw).any()
