"""The default model: recursive least squares on daily profiles and the latest surprises."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Flags, Floats, State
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
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.rls.aggregate import crowd, is_crowd
from forecasting.rls.car import car
from forecasting.rls.features import Features
from forecasting.rls.heating import heating
from forecasting.rls.history import History, Window
from forecasting.rls.household import household
from forecasting.rls.learner import Habit, Learner, View
from forecasting.rls.price import Elasticities, Terms, price_terms
from forecasting.rls.solar import guided, solar

_WEATHER = Habit("heating", heating, 150, needs=OUTDOOR)
_EVENTS = Habit("hot-water", household, 150)

HABITS: dict[Kind, tuple[Habit, ...]] = {
    "load": (
        Habit("load", household, 35),
        _WEATHER,
        Habit("crowd", crowd, 35, suits=is_crowd),
        Habit("crowd", crowd, 35, needs=OUTDOOR, suits=is_crowd),
    ),
    "hot-water": (_EVENTS,),
    "charging": (_EVENTS,),
    "heat-pump": (Habit("heat-pump", household, 500), _WEATHER),
    "pv": (
        Habit("pv", solar, 500),
        Habit("guided-pv", guided, 50, needs=IRRADIANCE),
        Habit("guided-pv", guided, 50, needs=OUTSIDE_PV),
    ),
    "ev": (Habit("ev", car, 1000, binary=True),),
}
# This does not divide a day, so the lessons' origins wander round the clock.
LESSON_EVERY_S = 41 * HOUR_S
LESSON_LENGTH_S = 2 * DAY_S
# An input is used once it has been seen beside the series for this long, in the last weeks.
FEWEST_INPUT_DAYS, INPUT_WEEKS = 2, 4
LARGEST_VALUE = 1e30  # squares of anything larger would overflow; it counts as a gap


@dataclass(frozen=True)
class _Scene:
    """The learners that can forecast from an origin, and the steps that each has inputs for."""

    views: list[tuple[Learner, View, Flags]]
    terms: Terms | None
    response: Floats

    def means(self) -> tuple[Floats, Floats]:
        """Without the response to prices, and with it."""
        mean = np.zeros(len(self.response))
        for learner, view, covered in self.views:
            mean = np.where(covered, learner.mean(view), mean)
        return mean, view.clip(mean + self.response) if self.response.any() else mean


class RlsModel:
    """Every value enters the profiles at once, and the weights through lessons.

    A lesson rebuilds the features as they stood two days ago and regresses what came after on
    them. The weights are so fitted to forecasts over the whole horizon, not one step ahead.
    """

    name: ClassVar[str] = "rls"
    version: ClassVar[int] = 3

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        calendar = subject.calendar.by_the_sun() if subject.kind == "pv" else subject.calendar
        habits = [each for each in HABITS[subject.kind] if each.needs in (None, *subject.inputs)]
        self._learners = [Learner(habit) for habit in habits]
        self._history = History(subject.step_s, calendar)
        self._inputs = {h.needs: History(subject.step_s, calendar) for h in habits if h.needs}
        self._end_s: int | None = None
        self._spread_until_s = 0
        offered = (name for name in subject.inputs if name.startswith(PRICE))
        self._price = None if subject.kind in ("pv", "ev") else next(offered, None)
        self._elasticities = Elasticities()

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, (*self._inputs, self._price))))

    @property
    def history_days(self) -> float:
        return self._history.days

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
        if self._price and np.isfinite(inputs.get(self._price, absent)).any():
            self._keep_prices()
        beside = (inputs.get(name, absent) for name in (*self._inputs, SPREAD))
        rows = _usable(np.array([values, *beside]))
        if self._end_s is not None:
            missed = (start_s - self._end_s) // step_s
            # Lessons that fall early in a gap still have values to learn from.
            gap = min(max(missed, 0), LESSON_LENGTH_S // step_s)
            self._absorb(self._end_s, np.full((len(rows), gap), np.nan))
            if missed < 0:
                start_s, rows = self._end_s, rows[:, -missed:]
        self._absorb(start_s, rows)

    def forecast(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Forecast:
        scene, forecast = self._scene(start_s, self._history.window(start_s, steps), inputs), None
        for learner, view, covered in scene.views:
            own = learner.forecast(view)
            forecast = own if forecast is None else forecast.overlay(own, covered)
        assert forecast is not None
        if scene.response.any():
            forecast = forecast.shift_to(view.clip(forecast.mean + scene.response))
            forecast = replace(forecast, paths=view.clip(forecast.paths))
        return forecast.clip(view.lowest, view.highest)

    def expect(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats:
        return self._scene(start_s, self._history.window(start_s, steps), inputs).means()[1]

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        if self._price not in self._inputs:
            return None
        if not self._elasticities.weights().any():
            return np.zeros(steps)
        scene = self._scene(start_s, self._history.window(start_s, steps), inputs)
        uninfluenced, mean = scene.means()
        return mean - uninfluenced

    def state(self) -> State:
        return {
            "end_s": self._end_s,
            "spread_until_s": self._spread_until_s,
            "histories": [each.state() for each in (self._history, *self._inputs.values())],
            "learners": [learner.state() for learner in self._learners],
            "elasticities": self._elasticities.state() if self._price in self._inputs else None,
        }

    def restore(self, state: State) -> None:
        self._end_s, self._spread_until_s = state["end_s"], state["spread_until_s"]
        if state["elasticities"]:
            self._keep_prices()
            self._elasticities.restore(state["elasticities"])
        parts: list[History | Learner] = [self._history, *self._inputs.values(), *self._learners]
        for part, saved in zip(parts, state["histories"] + state["learners"], strict=True):
            part.restore(saved)

    def _keep_prices(self) -> None:
        """Only from the first one on, since most sites never get any."""
        if self._price and self._price not in self._inputs:
            self._inputs[self._price] = History(self._subject.step_s, self._subject.calendar)

    def _absorb(self, start_s: int, rows: Floats) -> None:
        step_s = self._subject.step_s
        every = max(1, LESSON_EVERY_S // step_s)
        while rows.size:
            count = min(rows.shape[1], every - start_s // step_s % every)
            *series, spread = rows[:, :count]
            for history, row in zip((self._history, *self._inputs.values()), series, strict=True):
                history.write(start_s, row)
            if (spread > 0).any():
                self._spread_until_s = start_s + (int(np.flatnonzero(spread > 0)[-1]) + 1) * step_s
            start_s, rows = start_s + count * step_s, rows[:, count:]
            self._end_s = start_s
            if start_s // step_s % every == 0:
                self._lesson(start_s - LESSON_LENGTH_S)

    def _lesson(self, origin_s: int) -> None:
        steps = LESSON_LENGTH_S // self._subject.step_s
        actual, window = self._history.read(origin_s, steps), self._history.window(origin_s, steps)
        if np.isnan(actual).all() or window.known.sum() < window.per_day:
            return
        inputs = {name: history.read(origin_s, steps) for name, history in self._inputs.items()}
        scene = self._scene(origin_s, window, inputs, is_lesson=True)
        found = scene.views[-1][1].found
        if scene.terms and _varies(found):
            errors = (actual - scene.means()[1])[: LESSON_EVERY_S // self._subject.step_s]
            self._elasticities.lesson(scene.terms, errors, found.spread)
        for learner, view, covered in scene.views:
            if _varies(view.found) and np.isfinite(actual[covered]).any():
                learner.lesson(view, np.where(covered, actual - scene.response, np.nan))

    def _scene(
        self, origin_s: int, window: Window, inputs: Inputs, *, is_lesson: bool = False
    ) -> _Scene:
        """Habits see the past without its answers to prices."""
        subject, weights = self._subject, self._elasticities.weights()
        if self._spread_until_s:
            window = replace(window, fine_steps=(origin_s - self._spread_until_s) // subject.step_s)
        # A series that has hardly ever been negative is not forecast to be.
        signed = (window.values < 0).sum() > 0.005 * window.known.sum()
        limits = (subject.lowest if signed else max(subject.lowest, 0.0)), subject.highest
        terms, response = None, np.zeros(window.steps)
        if self._price and self._price in self._inputs and (is_lesson or weights.any()):
            terms = price_terms(window, self._beside(self._price, origin_s, window, inputs))
        if terms and weights.any():
            window = replace(window, values=window.values - np.tensordot(weights, terms.past, 1))
            response = weights @ terms.coming
        views = []
        for learner in reversed(self._learners):
            habit, covered, given = learner.habit, np.ones(window.steps, bool), []
            if habit.needs and not np.isfinite(inputs.get(habit.needs, np.nan)).any():
                continue
            if habit.suits and not habit.suits(window):
                continue
            if habit.needs:
                given = [self._beside(habit.needs, origin_s, window, inputs)]
                covered = np.isfinite(given[0].coming)
                beside = window.recent(given[0].known * window.known, 7 * INPUT_WEEKS).sum()
                if beside < FEWEST_INPUT_DAYS * window.per_day:
                    continue
            found = habit.features(window, subject.usual, *given)
            views.append((learner, View(window, found, subject.usual, *limits), covered))
            # Those that this one wholly replaces still take their lessons.
            if covered.all() and not is_lesson:
                break
        return _Scene(views[::-1], terms, response)

    def _beside(self, name: str, origin_s: int, window: Window, inputs: Inputs) -> Window:
        coming = _usable(inputs.get(name, np.full(window.steps, np.nan)))
        return self._inputs[name].window(origin_s, window.steps, coming)


def _varies(found: Features) -> bool:
    return bool(found.spread > 1e-9 * np.abs(found.base).max())


def _usable(values: Floats) -> Floats:
    return np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan)
