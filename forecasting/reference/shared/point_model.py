"""Turns a method that forecasts only a mean into a Model, with bands from its past errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Generic, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import LARGEST_VALUE, Floats, Ints, State, cut, drop_extremes
from forecasting.core.model import LEVELS, NO_INPUTS, PATHS, TOTAL_LEVELS, Forecast, Inputs, Subject
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, STEP_S
from forecasting.reference.shared.past import PROFILE_DAYS, Archive, Past
from forecasting.rls.learner import FEWEST_PATHS, FIRST_QUANTILES, FIRST_TOTALS

Fit = TypeVar("Fit")
# These kinds are mostly exactly zero, so their paths are past values, not the mean plus errors.
EVENTS = ("hot-water", "ev", "charging")
TRIAL_DAYS = 3  # the length of the forecast that is tried from each past midnight
CYCLE_DAYS = 7  # further ahead than that, a path repeats a week of the last day's errors
DAYS_BACK = PATHS + TRIAL_DAYS + CYCLE_DAYS
POOLED_PER_DAY = 48  # a quantile also draws on the half hour to either side


@dataclass(frozen=True)
class Setup:
    """The user's options for a reference model."""

    window_days: int | None = None
    other_homes: tuple[Series, ...] = ()


class PointModel(ABC, Generic[Fit]):
    """The base of the reference models. Its only state is the recent past of the series.

    Fits and past errors are functions of that past. They are computed when a forecast first needs
    them, so learning costs next to nothing and a restart changes nothing.
    """

    name: ClassVar[str]
    version: ClassVar[int] = 1
    usual_window_days: ClassVar[int] = 56
    refit_days: ClassVar[int] = 1
    working_step_s: ClassVar[int] = STEP_S  # a finer series is forecast as means over about this
    longest_horizon_days: ClassVar[int] = 14
    has_window: ClassVar[bool] = True
    learns_from_other_homes: ClassVar[bool] = False
    weighs_errors: ClassVar[bool] = False

    def __init__(self, subject: Subject, setup: Setup | None = None) -> None:
        self.subject, self.setup = subject, setup or Setup()
        self._per_day = DAY_S // subject.step_s
        most = max(self.working_step_s // subject.step_s, 1)
        self._merged = max(n for n in range(1, most + 1) if self._per_day % n == 0)
        self.per_day = self._per_day // self._merged
        kept_days = self.window_days + self.refit_days + DAYS_BACK + PROFILE_DAYS
        self._archive = Archive(self._per_day, kept_days)
        self._inputs = {name: Archive(self._per_day, kept_days) for name in self.inputs}
        self._calendar = subject.clock
        self._describe = lru_cache(kept_days + 1000)(self._calendar.describe)
        self._end_s: int | None = None
        self._first_day: int | None = None
        self._fits: dict[int, Fit | None] = {}
        self._errors: dict[int, Floats] = {}

    @abstractmethod
    def fit(self, past: Past) -> Fit | None:
        """Return a fit to at most `window_days` and two weeks, or None if there is too little."""

    @abstractmethod
    def predict(self, fit: Fit, past: Past, steps: int) -> Floats:
        """Return the steps from `past.end`. A NaN is replaced by the mean of its time of day."""

    def explain(self, fit: Fit, past: Past) -> list[str]:
        return []

    @property
    def window_days(self) -> int:
        return self.setup.window_days or self.usual_window_days

    @property
    def inputs(self) -> tuple[str, ...]:
        return ()

    @property
    def history_days(self) -> float:
        return self._archive.days

    def notes(self) -> list[str]:
        past = self._past(self._archive.end)
        with np.errstate(all="ignore"):
            fit = self.fit_for(past)
            if fit is None:
                return ["It has too little history, so it gives the mean of each time of day."]
            return self.explain(fit, past)

    def learn(self, start_s: int, values: Floats, inputs: Inputs = NO_INPUTS) -> None:
        step_s = self.subject.step_s
        learnt = 0 if self._end_s is None else max((self._end_s - start_s) // step_s, 0)
        if learnt >= len(values):
            return
        steps = self._calendar.local_steps(start_s, len(values), step_s)[learnt:]
        fresh = drop_extremes(values[learnt:])
        if self._first_day is None and np.isfinite(fresh).any():
            self._first_day = int(steps[np.isfinite(fresh)][0]) // self._per_day
        self._archive.write(steps, fresh)
        for name in self._inputs.keys() & inputs.keys():
            self._inputs[name].write(steps, drop_extremes(inputs[name][learnt:]))
        self._end_s = start_s + len(values) * step_s

    def forecast(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Forecast:
        past, at = self.past_at(start_s, steps, inputs)
        mean, today = self._mean(past, at), self._last_day(past)
        ahead = at + past.origin % self._per_day
        self._errors = {d: each for d, each in self._errors.items() if d >= today - DAYS_BACK}
        forecast = add_bands(
            mean, ahead, self._per_day, lambda back: self._trial(today - back), self.subject.usual
        )
        if self.subject.kind in EVENTS:
            forecast = self._with_measured_paths(forecast, past, ahead)
        if self.subject.kind == "ev":
            quantiles = 1.0 * (mean[:, None] > 1 - LEVELS)
            forecast = replace(forecast, quantiles=quantiles, paths=forecast.paths.round())
        limits = self._lowest(past), self.subject.highest
        return replace(forecast, paths=forecast.paths.clip(*limits)).clip(*limits)

    def expect(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats:
        return self._mean(*self.past_at(start_s, steps, inputs))

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        return None

    def state(self, pack: Callable[[State], object] = dict) -> State:
        archives = [pack(each.state()) for each in (self._archive, *self._inputs.values())]
        return {"end_s": self._end_s, "first_day": self._first_day, "archives": archives}

    def restore(self, state: State) -> None:
        self._end_s, self._first_day = state["end_s"], state["first_day"]
        archives = self._archive, *self._inputs.values()
        for archive, saved in zip(archives, state["archives"], strict=True):
            archive.restore(saved)
        self._fits, self._errors = {}, {}

    def past_at(self, start_s: int, steps: int, inputs: Inputs) -> tuple[Past, Ints]:
        """Return the past, and how far after its origin each step lies on the local clock."""
        local = self._calendar.local_steps(start_s, steps, self.subject.step_s)
        origin = int(local.min())
        coming = {}
        for name in self._inputs.keys() & inputs.keys():
            coming[name] = np.full(int(local.max()) + 1 - origin, np.nan)
            coming[name][local - origin] = drop_extremes(cut(inputs[name], 0, steps))
        return self._past(origin, coming), local - origin

    def fit_for(self, past: Past) -> Fit | None:
        """Return the latest fit that was due. Fits are made at midnight, more often at first."""
        if self._first_day is None or (age := self._last_day(past) - self._first_day) < 1:
            return None
        day = self._first_day + age - age % min(self.refit_days, 1 << max(age.bit_length() - 2, 0))
        if day in self._fits:
            self._fits[day] = self._fits.pop(day)
        else:
            self._fits[day] = self.fit(past.until(day))
            if len(self._fits) > TRIAL_DAYS // self.refit_days + 2:  # back to the latest trial's
                del self._fits[next(iter(self._fits))]
        return self._fits[day]

    def _past(self, origin: int, coming: Inputs = NO_INPUTS) -> Past:
        archives = self._archive, self._inputs
        return Past(*archives, self._describe, self.per_day, self._merged, origin, coming)

    def _last_day(self, past: Past) -> int:
        """Return the first day that may still get values. All days before it are complete."""
        return min(past.origin, self._archive.end) // self._per_day

    def _lowest(self, past: Past) -> float:
        """Return the lower limit, which is at least zero for a series that is rarely negative."""
        signed = (past.latest < 0).sum() > 0.005 * np.isfinite(past.latest).sum()
        return self.subject.lowest if signed else max(self.subject.lowest, 0.0)

    def _mean(self, past: Past, at: Ints) -> Floats:
        steps = (past.origin + at) // past.merged
        mean = np.nan_to_num(past.profile[steps % past.per_day], nan=self.subject.usual)
        with np.errstate(all="ignore"):  # whatever overflows is replaced
            fit = self.fit_for(past)
            if fit is not None:
                own = self.predict(fit, past, int(steps.max()) + 1 - past.end)[steps - past.end]
                mean = np.where(np.abs(own) <= LARGEST_VALUE, own, mean)
        return mean.clip(self._lowest(past), self.subject.highest)

    def _trial(self, day: int) -> Floats:
        """Return the errors of the forecast that would have been issued as that day began."""
        if day not in self._errors:
            first, count = day * self._per_day, TRIAL_DAYS * self._per_day
            actual = self._archive.read(first, count)
            if self._first_day is None or day <= self._first_day or np.isnan(actual).all():
                return np.full(count, np.nan)
            coming = {name: each.read(first, count) for name, each in self._inputs.items()}
            self._errors[day] = actual - self._mean(self._past(first, coming), np.arange(count))
        return self._errors[day]

    def _with_measured_paths(self, forecast: Forecast, past: Past, ahead: Ints) -> Forecast:
        per_day, length = self._per_day, DAYS_BACK * self._per_day
        values = self._archive.read(self._last_day(past) * per_day - length, length + per_day)
        values[length + past.origin % per_day :] = np.nan
        back = days_back(ahead, per_day)
        cells = ahead[0] + (ahead - ahead[0]) % (back[0] * per_day) - back[:, None] * per_day
        paths = values[length + cells]
        usable = np.isfinite(paths).mean(axis=1) >= 0.8
        paths = np.where(np.isnan(paths), forecast.mean, paths)
        return replace(forecast, paths=paths, path_weights=usable.astype(float))


def days_back(ahead: Ints, per_day: int) -> Ints:
    """Return how many days ago each path began, as in the default model so that rows match."""
    nearest = int(ahead.max() - ahead[0]) // per_day + 1
    return np.arange(PATHS) + min(max(nearest, TRIAL_DAYS), TRIAL_DAYS + CYCLE_DAYS - 1)


def add_bands(
    mean: Floats, ahead: Ints, per_day: int, errors_of: Callable[[int], Floats], usual: float
) -> Forecast:
    """Return a forecast around `mean`, with quantiles and paths from earlier forecasts' errors.

    `ahead` counts each step from the midnight before the origin. `errors_of(n)` returns the errors
    of the forecast from n days ago, with NaN where they are unknown.
    """
    back = days_back(ahead, per_day)
    trials = np.array([errors_of(days) for days in range(TRIAL_DAYS, back[-1] + 1)])
    beyond = np.maximum(ahead // per_day - (TRIAL_DAYS - 1), 0)
    columns = ahead - beyond * per_day
    errors = trials[np.maximum(back[:, None] - TRIAL_DAYS - beyond % CYCLE_DAYS, 0), columns]
    usable = np.isfinite(errors).mean(axis=1) >= 0.8
    errors = np.nan_to_num(errors)

    size = np.maximum(np.abs(mean), abs(usual))[:, None]
    spread = size * (FIRST_QUANTILES - 1)
    if np.isfinite(trials).any(axis=1).sum() >= FEWEST_PATHS:
        measured = _by_time_and_lead(trials[:PATHS, : columns.max() + 1], per_day)[columns]
        spread = np.where(np.isnan(measured), spread, measured)
    if usable.sum() >= FEWEST_PATHS:
        total_spread = _quantiles(errors[usable].cumsum(axis=1).T, TOTAL_LEVELS)
    else:
        total_spread = size.cumsum(axis=0) * (FIRST_TOTALS - 1)
    totals = mean.cumsum()[:, None] + total_spread
    return Forecast(mean, mean[:, None] + spread, totals, mean + errors, usable.astype(float))


def _by_time_and_lead(trials: Floats, per_day: int) -> Floats:
    reach = min(per_day // POOLED_PER_DAY, 2)
    padded = np.pad(trials.T, ((reach, reach), (0, 0)), constant_values=np.nan)
    pooled = sliding_window_view(padded, 2 * reach + 1, axis=0)
    return _quantiles(pooled.reshape(len(pooled), -1), LEVELS)


def _quantiles(samples: Floats, levels: Floats) -> Floats:
    """Return the quantiles of each row's known values, with the k-th of n at level k / (n + 1)."""
    ordered, counts = np.sort(samples, axis=1), np.isfinite(samples).sum(axis=1)[:, None]
    ranks = np.clip(levels * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
    low, high = (
        np.take_along_axis(ordered, end(ranks).astype(int), 1) for end in (np.floor, np.ceil)
    )
    return np.asarray(low + (high - low) * (ranks % 1))
