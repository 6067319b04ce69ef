"""Splits a home's series into weather, absence and habits, and gives its values' distributions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import Kind
from forecasting.rls.absence import Presence, detect_presence
from forecasting.rls.analogues import after_similar_days, in_similar_weather
from forecasting.rls.distributions import Distributions
from forecasting.rls.history import Window
from forecasting.rls.latest import last_three_days
from forecasting.rls.profiles import Profiles, age_weights, smooth
from forecasting.rls.weather import (
    Temperatures,
    felt_c,
    running_means,
    unseen_part,
    weather_part,
)

# A new model assumes this daily shape, in multiples of the mean at every third hour from midnight.
TYPICAL_DAY = np.array([0.6, 0.45, 0.85, 1.05, 1.15, 1.0, 1.55, 1.35, 0.6])
HALF_LIFE_DAYS, WEATHER_HALF_LIFE_DAYS = 22.0, 12.0
# The distributions are of the last weeks, of the last days, of that very slot over a week and over
# three days, of the times at which as much was expected, and of similar days.
LONG, SHORT, SHARP, LATEST, ALIKE, ANALOGUES = range(6)
# Each past day's expectation follows the days before it, which halve in weight every three days.
EXPECTED_DAYS = 42
_LAGS = np.subtract.outer(np.arange(EXPECTED_DAYS + 1), np.arange(-12, EXPECTED_DAYS))
_EARLIER = np.where(_LAGS > 0, 0.5 ** (np.abs(_LAGS) / 3), 0)


@dataclass(frozen=True)
class Habits:
    """A series split into what the weather explains, and the daily profile of the rest."""

    days: Profiles
    home: Presence
    known: Floats
    table: Floats  # the values less the weather's part
    past_weather: Floats | None
    weather: Floats  # its part at each coming step, as far as the last weeks have seen the like
    unseen: Floats  # the rest of that part
    temperatures: Temperatures | None = None

    @cached_property
    def relevant(self) -> Floats:
        """Return the weights of the latest values. Those of an absence count while it lasts."""
        return self.days.counts + self.home.away * (self.known - self.days.counts)

    def share_away(self, half_life_days: float) -> float:
        age = age_weights(self.days.window, half_life_days)
        at_home, known = (age @ self.days.counts).sum(), (age @ self.known).sum()
        return float(1 - (at_home + 1e-9) / (known + 1e-9))


def find_habits(kind: Kind, window: Window, usual: float, outdoor: Window | None) -> Habits:
    if outdoor:
        known = window.known * outdoor.known
        means = running_means(outdoor)
        explained, weather = weather_part(window, window.filled, known, means)
        table, guess = window.filled * known - explained, np.full(window.per_day, usual)
        days = Profiles(window, table, known, guess, WEATHER_HALF_LIFE_DAYS, sharp=True)
        unseen = unseen_part(explained, known, weather)
        home = Presence.always(known)
        return Habits(days, home, known, table, explained, weather - unseen, unseen, means)
    # A day without a charge is no absence: to leave it out would misjudge the mean.
    home = Presence.always(window.known) if kind == "charging" else detect_presence(window)
    guess = usual * np.interp(window.slot_hours / 3, range(len(TYPICAL_DAY)), TYPICAL_DAY)
    days = Profiles(window, window.filled, home.at_home, guess, HALF_LIFE_DAYS, sharp=True)
    no_weather = np.zeros(window.steps)
    return Habits(days, home, window.known, window.filled, None, no_weather, no_weather)


def find_distributions(habits: Habits) -> tuple[Floats, Floats, Floats]:
    """Return six distributions for each step, the last days' by slot, and the analogues' weight."""
    days, window, slots = habits.days, habits.days.window, habits.days.window.step_slots
    known, at_home = habits.relevant, days.counts
    if window.fine_days >= 1:
        known, at_home = known * window.fine, at_home * window.fine
    rest = values = Distributions(window, habits.table, known, days.likeness)
    count = _EARLIER.shape[1]
    sums, counts = (_EARLIER @ each[-count:] for each in (days.residuals, days.counts))
    expected = days.by_slot + smooth(sums, 1.0) / (smooth(counts, 1.0) + 0.5)
    past, coming = expected[:-1], expected[-1, slots] + habits.weather
    if habits.past_weather is not None and habits.temperatures:
        values = Distributions(window, window.filled, known, days.likeness)
        past = past + habits.past_weather[-EXPECTED_DAYS:]
        analogues, weight = in_similar_weather(window, values, known, felt_c(habits.temperatures))
    else:
        analogues, weight = after_similar_days(window, values, known, habits.home.standby)
    short = rest.by_slot(at_home, 3.5, 0.6)
    found = [
        rest.by_day_type(at_home, 25.0, 0.3) + habits.weather,
        short[:, slots] + habits.weather,
        values.by_slot(known, 6.0, 0)[:, slots],
        last_three_days(window, habits.relevant, short[2, slots] + habits.weather),
        values.by_expectation(at_home, 14.0, past, coming),
        analogues,
    ]
    return np.array(found), short, weight
