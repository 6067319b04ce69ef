"""The default model: recursive least squares on daily profiles and the latest residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Flags, Floats, State, drop_extremes
from forecasting.core.model import (
    IRRADIANCE,
    NO_INPUTS,
    OUTDOOR,
    OUTSIDE_PV,
    PRICE,
    SPREAD,
    Forecast,
    Inputs,
    Kind,
    Subject,
)
from forecasting.core.time import HOUR_S
from forecasting.rls.aggregate import aggregate_features, is_aggregate
from forecasting.rls.car import car_features
from forecasting.rls.features import Features
from forecasting.rls.history import NO_FORECAST, History, Window
from forecasting.rls.household import household_features
from forecasting.rls.learner import Context, Estimate, FeatureSet, Learner
from forecasting.rls.price import Elasticities, Terms, price_terms
from forecasting.rls.situation import SituationPriors, fitted_priors
from forecasting.rls.solar import guided_features, solar_features


def _household(kind: Kind, input_name: str | None = None) -> FeatureSet:
    # Rare charges are all of a car's energy, so a round with one must count in full.
    tolerance = 10.0 if kind == "charging" else 2.0
    build = partial(household_features, kind)
    return FeatureSet(kind, build, 200, input_name, band_ridge=120, tolerance=tolerance)


# The first set of each kind needs no input. A later one is preferred where it applies.
FEATURE_SETS: dict[Kind, tuple[FeatureSet, ...]] = {
    "load": (
        _household("load"),
        _household("load", OUTDOOR),
        FeatureSet("aggregate", aggregate_features, 35, applies_to=is_aggregate),
        FeatureSet("aggregate", aggregate_features, 35, OUTDOOR, applies_to=is_aggregate),
    ),
    "hot-water": (_household("hot-water"),),
    "charging": (_household("charging"),),
    "heat-pump": (_household("heat-pump"), _household("heat-pump", OUTDOOR)),
    "pv": (
        FeatureSet("pv", solar_features, 700, tolerance=1.0),
        FeatureSet("guided-pv", guided_features, 50, input_name=IRRADIANCE),
        FeatureSet("guided-pv", guided_features, 50, input_name=OUTSIDE_PV),
    ),
    "ev": (FeatureSet("ev", car_features, 1000, binary=True),),
}
# This is no multiple of a day, so training origins move around the clock.
TRAIN_EVERY_S = 59 * HOUR_S
# Weights change little once they have settled, so some rounds are left out to speed up a rebuild.
SETTLED_DAYS, SKIP_ONE_IN = 90, 2
# An input is used once it has been recorded with the series for this long in the last weeks.
FEWEST_INPUT_DAYS, INPUT_WEEKS = 2, 4
# A value up to this many times the guessed mean is never taken for wild.
PLAUSIBLE = 10


@dataclass(frozen=True)
class _Ensemble:
    """The learners that can forecast from an origin, and the steps that each has inputs for."""

    estimates: list[tuple[Learner, Estimate, Flags]]
    terms: Terms | None
    response: Floats

    def means(self) -> tuple[Floats, Floats]:
        """Return the mean without the response to prices, and the mean with it."""
        mean = np.zeros(len(self.response))
        for _, estimate, covered in self.estimates:
            mean = np.where(covered, estimate.mean, mean)
        return mean, estimate.context.clip(mean + self.response) if self.response.any() else mean


class RlsModel:
    """A model whose features take in every value at once, and whose weights train at intervals.

    A training round rebuilds the features as they were at the last one, and regresses the values
    since on them. This fits the weights to the whole horizon, not to one step ahead.
    """

    name: ClassVar[str] = "rls"
    version: ClassVar[int] = 5

    def __init__(self, subject: Subject, priors: SituationPriors | None = None) -> None:
        """Start a model. A benchmark gives `priors` that were fitted without its series."""
        self._subject = subject
        sets = [s for s in FEATURE_SETS[subject.kind] if s.input_name in (None, *subject.inputs)]
        self._learners = [Learner(feature_set, priors or fitted_priors()) for feature_set in sets]
        self._history = History(subject.step_s, subject.clock)
        needed = (each.input_name for each in sets if each.input_name)
        self._inputs = {name: History(subject.step_s, subject.clock) for name in needed}
        self._end_s: int | None = None
        self._spread_until_s = 0
        self._round_steps = max(1, TRAIN_EVERY_S // subject.step_s)
        offered = (name for name in subject.inputs if name.startswith(PRICE))
        self._price = None if subject.kind in ("pv", "ev") else next(offered, None)
        self._elasticities = Elasticities()

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, (*self._inputs, self._price))))

    @property
    def history_days(self) -> float:
        return self._history.days

    def history(self, origin_s: int, steps: int) -> Window:
        """Return the values that it has learnt before a time, by local day."""
        return self._history.window(origin_s, steps)

    def notes(self) -> list[str]:
        if self._price not in self._inputs:
            return []
        if not self._elasticities.weights().any():
            return ["It has found no response to prices."]
        own, cross = self._elasticities.own_and_cross()
        return [f"Own price elasticity {own:+.2f}; cross elasticity, summed, {cross:+.2f}."]

    def learn(self, start_s: int, values: Floats, inputs: Inputs = NO_INPUTS) -> None:
        step_s = self._subject.step_s
        absent = np.full(len(values), np.nan)
        if self._price and self._price in inputs and np.isfinite(inputs[self._price]).any():
            self._keep_prices()
        beside = (inputs.get(name, absent) for name in (*self._inputs, SPREAD))
        rows = drop_extremes(np.array([values, *beside]))
        if self._end_s is not None and self._end_s != start_s:
            missed = (start_s - self._end_s) // step_s
            # A training round that is due early in a gap still has values to learn from.
            gap = min(max(missed, 0), self._round_steps)
            self._append(self._end_s, np.full((len(rows), gap), np.nan))
            if missed < 0:
                start_s, rows = self._end_s, rows[:, -missed:]
        self._append(start_s, rows)

    def forecast(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Forecast:
        ensemble = self._prepare(start_s, self._window(start_s, steps), inputs)
        forecast = None
        for learner, estimate, covered in ensemble.estimates:
            own, context = learner.forecast(estimate), estimate.context
            forecast = own if forecast is None else forecast.overlay(own, covered)
        assert forecast is not None
        if ensemble.response.any():
            forecast = forecast.shift_to(context.clip(forecast.mean + ensemble.response))
            forecast = replace(forecast, paths=context.clip(forecast.paths))
        return forecast.clip(context.lowest, context.highest)

    def expect(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats:
        return self._prepare(start_s, self._window(start_s, steps), inputs).means()[1]

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        if self._price not in self._inputs:
            return None
        if not self._elasticities.weights().any():
            return np.zeros(steps)
        ensemble = self._prepare(start_s, self._window(start_s, steps), inputs)
        uninfluenced, mean = ensemble.means()
        return mean - uninfluenced

    def state(self, pack: Callable[[State], object] = dict) -> State:
        return {
            "end_s": self._end_s,
            "spread_until_s": self._spread_until_s,
            "histories": [pack(each.state()) for each in (self._history, *self._inputs.values())],
            "learners": [pack(learner.state()) for learner in self._learners],
            "elasticities": self._elasticities.fit.state() if self._price in self._inputs else None,
        }

    def restore(self, state: State) -> None:
        self._end_s, self._spread_until_s = state["end_s"], state["spread_until_s"]
        if state["elasticities"]:
            self._keep_prices()
            self._elasticities.fit.restore(state["elasticities"])
        parts: list[History | Learner] = [self._history, *self._inputs.values(), *self._learners]
        for part, saved in zip(parts, state["histories"] + state["learners"], strict=True):
            part.restore(saved)

    def _keep_prices(self) -> None:
        """Start a price history. It waits for the first price, since most sites never get one."""
        if self._price and self._price not in self._inputs:
            self._inputs[self._price] = History(self._subject.step_s, self._subject.calendar)

    def _append(self, start_s: int, rows: Floats) -> None:
        """Add rows of values, inputs and spread flags to the histories, and train when due."""
        step_s, every = self._subject.step_s, self._round_steps
        while rows.size:
            count = min(rows.shape[1], every - start_s // step_s % every)
            for number, history in enumerate((self._history, *self._inputs.values())):
                history.write(start_s, rows[number, :count])
            if len(spread := (rows[-1, :count] > 0).nonzero()[0]):
                self._spread_until_s = start_s + (int(spread[-1]) + 1) * step_s
            start_s, rows = start_s + count * step_s, rows[:, count:]
            self._end_s = start_s
            if start_s // step_s % every == 0:
                self._train(start_s - every * step_s)

    def _train(self, origin_s: int) -> None:
        steps = self._round_steps
        number = origin_s // self._subject.step_s // steps + 1
        is_skipped = number % SKIP_ONE_IN == 0 and self._history.days >= SETTLED_DAYS
        # Evidence on prices is too scarce to leave any out.
        if is_skipped and self._price not in self._inputs:
            return
        window = self._window(origin_s, steps, self._history.read(origin_s, steps))
        actual = window.coming
        if np.isnan(actual).all() or window.known.sum() < window.per_day:
            return
        inputs = {name: history.read(origin_s, steps) for name, history in self._inputs.items()}
        ensemble = self._prepare(origin_s, window, inputs, training=True)
        features = ensemble.estimates[-1][1].context.features
        if ensemble.terms and _varies(features):
            self._elasticities.train(ensemble.terms, actual - ensemble.means()[1], features.spread)
        for learner, estimate, covered in [] if is_skipped else ensemble.estimates:
            if _varies(estimate.context.features) and np.isfinite(actual[covered]).any():
                learner.train(estimate, np.where(covered, actual - ensemble.response, np.nan))

    def _prepare(
        self, origin_s: int, window: Window, inputs: Inputs, *, training: bool = False
    ) -> _Ensemble:
        """Compute the features at an origin, from a history with the price response taken out."""
        subject, weights = self._subject, self._elasticities.weights()
        if self._spread_until_s:
            window = replace(window, fine_steps=(origin_s - self._spread_until_s) // subject.step_s)
        # A series that has hardly ever been negative is not forecast to be.
        signed = (window.values < 0).sum() > 0.005 * window.known.sum()
        limits = (subject.lowest if signed else max(subject.lowest, 0.0)), subject.highest
        terms, response = None, np.zeros(window.steps)
        if self._price and self._price in self._inputs and (training or weights.any()):
            terms = price_terms(window, self._input_window(self._price, origin_s, window, inputs))
        if terms and weights.any():
            window = replace(window, values=window.values - np.tensordot(weights, terms.past, 1))
            response = weights @ terms.coming
        estimates = []
        for learner in reversed(self._learners):
            feature_set, covered, given = learner.feature_set, np.ones(window.steps, bool), []
            needed = feature_set.input_name
            if needed and not np.isfinite(inputs.get(needed, np.nan)).any():
                continue
            if feature_set.applies_to and not feature_set.applies_to(window):
                continue
            if needed:
                given = [self._input_window(needed, origin_s, window, inputs)]
                covered = np.isfinite(given[0].coming)
                beside = window.recent(given[0].known * window.known, 7 * INPUT_WEEKS).sum()
                if beside < FEWEST_INPUT_DAYS * window.per_day:
                    continue
            features = feature_set.build(window, subject.usual, *given)
            context = Context(window, features, subject.usual, *limits)
            estimates.append((learner, learner.estimate(context), covered))
            # A learner that covers all steps replaces the rest, but they are still trained.
            if covered.all() and not training:
                break
        return _Ensemble(estimates[::-1], terms, response)

    def _window(self, origin_s: int, steps: int, actual: Floats = NO_FORECAST) -> Window:
        window = self._history.window(origin_s, steps, actual)
        return window.without_wild_values(PLAUSIBLE * abs(self._subject.usual))

    def _input_window(self, name: str, origin_s: int, window: Window, inputs: Inputs) -> Window:
        coming = drop_extremes(inputs.get(name, np.full(window.steps, np.nan)))
        found = self._inputs[name].window(origin_s, window.steps, coming)
        # Prices do spike, and their terms are limited in other ways.
        return found if name == self._price else found.without_wild_values()


def _varies(features: Features) -> bool:
    return bool(features.spread > 1e-9 * np.abs(features.base).max())
