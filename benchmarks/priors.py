"""Fits the weights that a new model starts from: `python -m benchmarks.priors DATA`.

It pools lessons from every other series of each group, and rewrites forecasting/habits/priors.py.
Raise the model's version afterwards.
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import Case, cases
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS
from forecasting.rls import priors
from forecasting.rls.history import History
from forecasting.rls.learner import DENSITIES, Habit, View, band_pulls, lesson_scale
from forecasting.rls.model import HABITS
from forecasting.rls.uncertainty import band_columns

EVERY_HOURS, FIRST_DAY = 19, 10
RIDGE, CROWD_RIDGE = 150.0, 20.0
NEWTON_STEPS = 60
PLAIN_BANDS = {"long": 1.0, "long_scaled": 0.5}
# There are no outside PV forecasts in the data to fit these to.
GUIDED_PV = {"own": 0.1, "level": 0.0, "last_step": 0.2, "last_hours": 0.3, "last_day": 0.1}


@dataclass(frozen=True)
class Lesson:
    view: View
    actual: Floats

    @property
    def scale(self) -> float:
        errors = (self.actual - self.view.found.base)[np.isfinite(self.actual)]
        return lesson_scale(self.view.found.spread, errors, len(self.actual))

    @property
    def rows(self) -> Floats:
        return np.array([*self.view.found.columns.values()])


def lessons(case: Case, habit: Habit) -> list[Lesson]:
    series, steps, found = case.series, 2 * case.per_day, []
    calendar = case.calendar.by_the_sun() if case.kind == "pv" else case.calendar
    own, other = History(series.step_s, calendar), History(series.step_s, calendar)
    every, written = EVERY_HOURS * case.per_day // 24, 0
    for origin in range(FIRST_DAY * case.per_day, len(series.values) - steps, every):
        own.write(series.time_s(written), series.values[written:origin])
        given, actual = [], series.values[origin : origin + steps]
        if habit.needs:
            ahead = case.inputs[habit.needs]
            other.write(series.time_s(written), ahead[written:origin])
            given = [other.window(series.time_s(origin), steps, ahead[origin : origin + steps])]
        window, written = own.window(series.time_s(origin), steps), origin
        if habit.suits and not habit.suits(window):
            continue
        features = habit.features(window, 0.0, *given)
        if features.spread > 0 and np.isfinite(actual).any():
            found.append(Lesson(View(window, features, 0.0, 0.0, case.subject.highest), actual))
    return found


def normal_equations(taught: list[Lesson]) -> tuple[Floats, Floats]:
    rows = np.hstack([each.rows / each.scale for each in taught])
    errors = np.hstack([(each.actual - each.view.found.base) / each.scale for each in taught])
    known = np.isfinite(errors)
    return rows[:, known] @ rows[:, known].T, rows[:, known] @ errors[known]


def fit_mean(homes: list[list[Lesson]], ridge: float) -> Floats:
    """A home whose features swing widely would rule the fit, so each is weighted down by that."""
    systems = [normal_equations(taught) for taught in homes]
    shares = np.array([np.trace(matrix) ** -0.5 for matrix, _ in systems])
    matrix, vector = (
        np.tensordot(shares / shares.mean(), part, 1) for part in zip(*systems, strict=True)
    )
    return np.linalg.solve(matrix + ridge * np.eye(len(vector)), vector).astype(float)


def fit_bands(homes: list[list[Lesson]], prior: Floats, habit: Habit) -> dict[str, Floats]:
    prepared = []
    for taught in homes:
        matrix, vector = normal_equations(taught)
        own = np.linalg.solve(
            matrix + habit.stiffness * np.eye(len(prior)), vector + habit.stiffness * prior
        )
        for each in taught:
            mean = each.view.clip(each.view.found.base + own @ each.rows)
            columns = band_columns(each.view.window, each.view.found, mean)[0]
            unit = each.scale / np.sqrt(len(mean) / 48)
            prepared.append((each, mean, np.array([*columns.values()]), unit, 48 / len(mean)))
    start = np.tile([PLAIN_BANDS.get(name, 0.0) for name in columns], (len(LEVELS), 1))
    curvature = sum(
        np.einsum("als,bls->lab", rows, rows) * share / unit**2
        for _, _, rows, unit, share in prepared
    )
    curvature = curvature * DENSITIES[:, None, None] + RIDGE * np.eye(len(columns))
    weights = start.copy()
    for _ in range(NEWTON_STEPS):
        slope = RIDGE * (start - weights)
        for each, mean, rows, unit, share in prepared:
            pulls = band_pulls(
                each.view, mean + np.einsum("lc,cls->ls", weights, rows), each.actual
            )
            slope += (
                np.einsum("cls,ls->lc", rows, np.where(np.isnan(pulls), 0, pulls)) * share / unit
            )
        weights += 0.5 * np.linalg.solve(curvature, slope[..., None])[..., 0]
    return dict(zip(columns, weights.T, strict=True))


def crowds(data: Path) -> list[Case]:
    """The first half of each region's load."""
    found = cases(data, "region")
    halves = (each.series.values[: len(each.series.values) // 2] for each in found)
    return [
        replace(case, series=replace(case.series, values=half))
        for case, half in zip(found, halves, strict=True)
    ]


def main(data: Path, only: list[str]) -> None:
    means, bands = dict(priors.MEAN_PRIORS), dict(priors.BAND_PRIORS)
    for group in only or ("load", "water", "heatpump", "pv", "ev", "region"):
        half = crowds(data) if group == "region" else cases(data, group)[::2]
        for habit in HABITS[half[0].kind]:
            if habit.needs and habit.needs not in half[0].inputs:
                continue
            if bool(habit.suits) != (group == "region"):
                continue
            print(f"{habit.name}: {', '.join(case.name for case in half)}", file=sys.stderr)
            homes = [lessons(case, habit) for case in half]
            prior = fit_mean(homes, CROWD_RIDGE if habit.suits else RIDGE)
            means[habit.name] = dict(
                zip(homes[0][0].view.found.columns, prior.round(2).tolist(), strict=True)
            )
            fitted = {} if habit.binary else fit_bands(homes, prior, habit)
            bands[habit.name] = {name: each.round(2).tolist() for name, each in fitted.items()}
    means["guided-pv"] = GUIDED_PV
    bands["guided-pv"] = {name: [PLAIN_BANDS.get(name, 0.0)] * len(LEVELS) for name in bands["pv"]}
    Path(priors.__file__).write_text(
        f'"""{priors.__doc__}"""\n\n'
        f"MEAN_PRIORS: dict[str, dict[str, float]] = {means}\n\n"
        f"# A weight for each quantile.\nBAND_PRIORS: dict[str, dict[str, list[float]]] = {bands}\n"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
