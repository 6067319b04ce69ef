"""The finder names the rule behind a made-up log, and predicts by it."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.controllers.cheapest_hours import price_ranks
from forecasting.controllers.finder import ControllerFinder
from forecasting.controllers.log import Entry
from forecasting.controllers.on_call import OnCall
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.pv_surplus import PvSurplus
from forecasting.controllers.rule import Signals
from forecasting.controllers.switched_off import SwitchedOff
from forecasting.core.calendar import Calendar

ZONE = ZoneInfo("Europe/Vienna")
CALENDAR, START_S = Calendar(ZONE), int(datetime(2027, 3, 8, tzinfo=ZONE).timestamp())
DAYS, FULL_KW = 24, 3.0  # The clocks go forward on the twenty-first day.
STEPS, RANDOM = (DAYS + 2) * 96, np.random.default_rng(1)
DAY, SLOT = np.divmod(CALENDAR.local_steps(START_S, STEPS, 900), 96)
DAY, HOUR = DAY - DAY[0], SLOT / 4
PRICES = RANDOM.uniform(0.05, 0.3, (DAYS + 3, 24)).round(4)
PRICE = PRICES[DAY, SLOT // 4]
SURPLUS = 4 * np.sin((HOUR - 6) * np.pi / 12) * RANDOM.uniform(0.2, 1, DAYS + 3)[DAY] - 0.3
CALLS = np.repeat(RANDOM.random(STEPS // 4) < 0.6, 4)


def between(first, last):
    return np.clip(4 * ((last - first) % 24 - (HOUR - first) % 24), 0, 1)


def finder_of(shares, steps=DAYS * 96):
    finder = ControllerFinder((OnCall, SwitchedOff, PvSurplus, PastDays))
    for step in range(steps):
        highest_kw = FULL_KW * CALLS[step]
        entry = Entry(shares[step] * highest_kw, 0, highest_kw, PRICE[step], SURPLUS[step])
        finder.log.add(START_S + 900 * step, entry)
    return finder


DIVERTED = np.clip(SURPLUS / FULL_KW, 0, 1)
RULES = {
    "whenever it needs to": np.ones(STEPS),
    "from 22:00 to 06:00": between(22, 6),
    "from 04:15 to 06:10 and from 13:00 to 16:00": between(4.25, 6 + 1 / 6) + between(13, 16),
    "from 05:00 to 08:00 on workdays, from 09:00 to 12:00 at weekends": np.where(
        DAY % 7 < 5, between(5, 8), between(9, 12)
    ),
    "in each day's 5 cheapest hours": 1.0 * (PRICES.argsort().argsort() < 5)[DAY, SLOT // 4],
    "at prices of up to 0.12": 1.0 * (PRICE <= 0.12),
    "with spare solar power": DIVERTED,
    "while more than 1.5 kW of solar power is spare": 1.0 * (SURPLUS > 1.5),
    "with spare solar power, and from 17:00 to 21:00": np.maximum(DIVERTED, between(17, 21)),
}


@pytest.mark.parametrize("words", RULES)
def test_a_rule_is_found_and_predicts_the_next_day(words):
    finder, ahead = finder_of(RULES[words]), slice(DAYS * 96, None)
    surplus_kw = np.tile(SURPLUS[ahead], (5, 1))
    outlook = finder.outlook(CALENDAR, FULL_KW, finder.log.end_s, PRICE[ahead], surplus_kw)
    assert outlook.choice.describe("heats") == f"heats {words}"
    assert outlook.choice.certainty > 0.7
    assert np.abs(outlook.power_kw() - FULL_KW * RULES[words][ahead])[:, :90].mean() < 0.04


def test_new_hours_are_followed_within_four_days():
    finder = finder_of(np.where(DAY < DAYS - 4, between(22, 6), between(11, 17)))
    assert finder.choice(CALENDAR, FULL_KW).describe("heats") == "heats from 11:00 to 17:00"


def test_a_device_is_off_within_a_day_and_back_as_soon_as_it_runs():
    shares = between(22, 6) * ((DAY < 10) | (DAY >= 18))
    assert finder_of(shares, 11 * 96).choice(CALENDAR, FULL_KW).is_off
    back = finder_of(shares, 18 * 96 + 24).choice(CALENDAR, FULL_KW)
    assert back.describe("heats") == "heats from 22:00 to 06:00"


def test_a_device_that_follows_no_rule_repeats_its_past_days():
    shares = np.repeat(np.random.default_rng(2).random(STEPS // 8) < 0.4, 8)
    assert finder_of(1.0 * shares).choice(CALENDAR, FULL_KW).name == "history"


def test_without_a_log_the_first_rule_is_assumed_but_not_believed():
    choice = finder_of([], 0).choice(CALENDAR, FULL_KW)
    assert (choice.name, choice.chances, choice.certainty) == ("on_call", (1.0,), 0.0)


def test_hours_in_which_a_device_never_needs_to_run_are_not_doubted():
    finder = finder_of([], 0)
    for step in range(10 * 96):
        power_kw = FULL_KW * (7 <= HOUR[step] < 21)
        finder.log.add(START_S + 900 * step, Entry(power_kw, 0, power_kw))
    choice = finder.choice(CALENDAR, FULL_KW)
    assert (choice.name, choice.chances) == ("on_call", (1.0,))


def test_a_restored_log_is_the_same():
    log, restored = finder_of(DIVERTED, 300).log, finder_of([], 0).log
    restored.earlier.restore(json.loads(json.dumps(log.earlier.state())))
    restored.today.restore(json.loads(json.dumps(log.today.state())))
    assert restored.end_s == log.end_s
    np.testing.assert_array_equal(*(each.read(START_S, log.end_s) for each in (restored, log)))


def test_the_hours_of_an_unfinished_day_do_not_all_rank_as_its_cheapest():
    steps = np.arange(96 + 20)
    prices = np.where(steps % 96 < 48, 0.4, 0.1)  # The second half of each day is the cheap one.
    assert price_ranks(Signals(steps, prices, 0 * prices), 0)[96:].min() == 48
