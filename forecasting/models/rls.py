"""The default model: recursive least squares on daily profiles and the latest surprises."""

from typing import ClassVar

import numpy as np

from forecasting.arrays import DAY_S, HOUR_S, Flags, Floats, State
from forecasting.habits.history import History, Window
from forecasting.habits.kinds import HABITS
from forecasting.habits.learner import Learner, View
from forecasting.models.base import NO_INPUTS, Forecast, Inputs, Subject

# This does not divide a day, so the lessons' origins wander round the clock.
LESSON_EVERY_S = 41 * HOUR_S
LESSON_LENGTH_S = 2 * DAY_S
# An input is used once it has been seen beside the series for this long, in the last weeks.
FEWEST_INPUT_DAYS, INPUT_WEEKS = 2, 4
LARGEST_VALUE = 1e30  # squares of anything larger would overflow; it counts as a gap


class RlsModel:
    """Every value enters the profiles at once, and the weights through lessons.

    A lesson rebuilds the features as they stood two days ago and regresses what came after on
    them. The weights are so fitted to forecasts over the whole horizon, not one step ahead.
    """

    name: ClassVar[str] = "rls"
    version: ClassVar[int] = 2

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        calendar = subject.calendar.by_the_sun() if subject.kind == "pv" else subject.calendar
        habits = [each for each in HABITS[subject.kind] if each.needs in (None, *subject.inputs)]
        self._learners = [Learner(habit) for habit in habits]
        self._history = History(subject.step_s, calendar)
        self._inputs = {h.needs: History(subject.step_s, calendar) for h in habits if h.needs}
        self._end_s: int | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self._inputs)

    @property
    def history_days(self) -> float:
        return self._history.days

    def notes(self) -> list[str]:
        return []

    def learn(self, start_s: int, values: Floats, inputs: Inputs = NO_INPUTS) -> None:
        step_s = self._subject.step_s
        absent = np.full(len(values), np.nan)
        rows = _usable(np.array([values, *(inputs.get(name, absent) for name in self._inputs)]))
        if self._end_s is not None:
            missed = (start_s - self._end_s) // step_s
            # Lessons that fall early in a gap still have values to learn from.
            gap = min(max(missed, 0), LESSON_LENGTH_S // step_s)
            self._absorb(self._end_s, np.full((len(rows), gap), np.nan))
            if missed < 0:
                start_s, rows = self._end_s, rows[:, -missed:]
        self._absorb(start_s, rows)

    def forecast(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Forecast:
        window, forecast = self._history.window(start_s, steps), None
        for learner, view, covered in self._views(start_s, window, inputs):
            own = learner.forecast(view)
            forecast = own if forecast is None else forecast.overlaid(own, covered)
        assert forecast is not None
        return forecast.within(view.lowest, view.highest)

    def expect(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats:
        mean = np.zeros(steps)
        for learner, view, covered in self._views(
            start_s, self._history.window(start_s, steps), inputs
        ):
            mean = np.where(covered, learner.mean(view), mean)
        return mean

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        return None

    def state(self) -> State:
        return {
            "end_s": self._end_s,
            "histories": [each.state() for each in (self._history, *self._inputs.values())],
            "learners": [learner.state() for learner in self._learners],
        }

    def restore(self, state: State) -> None:
        self._end_s = state["end_s"]
        parts: list[History | Learner] = [self._history, *self._inputs.values(), *self._learners]
        for part, saved in zip(parts, state["histories"] + state["learners"], strict=True):
            part.restore(saved)

    def _absorb(self, start_s: int, rows: Floats) -> None:
        step_s = self._subject.step_s
        every = max(1, LESSON_EVERY_S // step_s)
        while rows.size:
            count = min(rows.shape[1], every - start_s // step_s % every)
            for history, row in zip((self._history, *self._inputs.values()), rows, strict=True):
                history.write(start_s, row[:count])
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
        for learner, view, covered in self._views(origin_s, window, inputs, every_one=True):
            if (
                view.found.spread > 1e-9 * np.abs(view.found.base).max()
                and np.isfinite(actual[covered]).any()
            ):
                learner.lesson(view, np.where(covered, actual, np.nan))

    def _views(
        self, origin_s: int, window: Window, inputs: Inputs, *, every_one: bool = False
    ) -> list[tuple[Learner, View, Flags]]:
        """The learners that can forecast from an origin, and the steps that each has inputs for.

        Unless `every_one` is asked for, those that a later one wholly replaces are left out.
        """
        subject = self._subject
        # A series that has hardly ever been negative is not forecast to be.
        signed = (window.values < 0).sum() > 0.005 * window.known.sum()
        limits = (subject.lowest if signed else max(subject.lowest, 0.0)), subject.highest
        views = []
        for learner in reversed(self._learners):
            needs, covered, given = learner.habit.needs, np.ones(window.steps, bool), []
            if needs:
                coming = _usable(inputs.get(needs, np.full(window.steps, np.nan)))
                covered = np.isfinite(coming)
                if not covered.any():
                    continue
                given = [self._inputs[needs].window(origin_s, window.steps, coming)]
                beside = window.recent(given[0].known * window.known, 7 * INPUT_WEEKS).sum()
                if beside < FEWEST_INPUT_DAYS * window.per_day:
                    continue
            found = learner.habit.features(window, subject.usual, *given)
            views.append((learner, View(window, found, subject.usual, *limits), covered))
            if covered.all() and not every_one:
                break
        return views[::-1]


def _usable(values: Floats) -> Floats:
    return np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan)
