"""Fits the constant priors, of PV, cars and regions: `python -m benchmarks.priors DATA`.

It pools training examples from every second series of each group, and rewrites
forecasting/rls/priors.py. Raise the model's version afterwards.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import Case, cases
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS
from forecasting.rls import priors
from forecasting.rls.history import History
from forecasting.rls.learner import DENSITIES, Context, FeatureSet, error_scale, pinball_descent
from forecasting.rls.model import FEATURE_SETS
from forecasting.rls.uncertainty import TABLE_BANDS, band_features

EVERY_HOURS, FIRST_DAY = 19, 10
RIDGE, AGGREGATE_RIDGE = 150.0, 20.0
NEWTON_STEPS = 60
PLAIN_BANDS = {"long": 1.0, "long_scaled": 0.5}
# There are no outside PV forecasts in the data to fit these to.
GUIDED_PV = {"own": 0.1, "level": 0.0, "last_step": 0.2, "last_hours": 0.3, "last_day": 0.1}


@dataclass(frozen=True)
class Example:
    context: Context
    actual: Floats

    @property
    def scale(self) -> float:
        errors = (self.actual - self.context.features.base)[np.isfinite(self.actual)]
        return error_scale(self.context.features.spread, errors, len(self.actual))

    @property
    def rows(self) -> Floats:
        return np.array([*self.context.features.columns.values()])


def make_examples(
    case: Case, feature_set: FeatureSet, every_hours: int = EVERY_HOURS, first_day: int = FIRST_DAY
) -> Iterator[Example]:
    series, steps = case.series, 2 * case.per_day
    calendar = case.subject.clock
    own, other = History(series.step_s, calendar), History(series.step_s, calendar)
    every, written = every_hours * case.per_day // 24, 0
    for origin in range(first_day * case.per_day, len(series.values) - steps, every):
        own.write(series.time_s(written), series.values[written:origin])
        given, actual = [], series.values[origin : origin + steps]
        if feature_set.input_name:
            ahead = case.inputs[feature_set.input_name]
            other.write(series.time_s(written), ahead[written:origin])
            given = [other.window(series.time_s(origin), steps, ahead[origin : origin + steps])]
        window, written = own.window(series.time_s(origin), steps).without_wild_values(), origin
        if feature_set.applies_to and not feature_set.applies_to(window):
            continue
        features = feature_set.build(window, 0.0, *given)
        if features.spread > 0 and np.isfinite(actual).any():
            yield Example(Context(window, features, 0.0, 0.0, case.subject.highest), actual)


def normal_equations(examples: list[Example]) -> tuple[Floats, Floats]:
    rows = np.hstack([each.rows / each.scale for each in examples])
    errors = np.hstack(
        [(each.actual - each.context.features.base) / each.scale for each in examples]
    )
    known = np.isfinite(errors)
    return rows[:, known] @ rows[:, known].T, rows[:, known] @ errors[known]


def fit_mean(homes: list[list[Example]], ridge: float) -> Floats:
    """Return the pooled weights. A home whose features swing widely is weighted down."""
    systems = [normal_equations(examples) for examples in homes]
    shares = np.array([np.trace(matrix) ** -0.5 for matrix, _ in systems])
    matrix, vector = (
        np.tensordot(shares / shares.mean(), part, 1) for part in zip(*systems, strict=True)
    )
    return np.linalg.solve(matrix + ridge * np.eye(len(vector)), vector).astype(float)


def fit_bands(
    homes: list[list[Example]], prior: Floats, feature_set: FeatureSet
) -> dict[str, Floats]:
    prepared = []
    for examples in homes:
        matrix, vector = normal_equations(examples)
        own = np.linalg.solve(
            matrix + feature_set.ridge * np.eye(len(prior)), vector + feature_set.ridge * prior
        )
        for each in examples:
            mean = each.context.clip(each.context.features.base + own @ each.rows)
            columns = band_features(each.context.window, each.context.features, mean).rows(mean)
            unit = each.scale / np.sqrt(len(mean) / 48)
            prepared.append((each, mean, columns, unit, 48 / len(mean)))
    start = np.tile([PLAIN_BANDS.get(name, 0.0) for name in TABLE_BANDS], (len(LEVELS), 1))
    curvature = sum(
        np.einsum("als,bls->lab", rows, rows) * share / unit**2
        for _, _, rows, unit, share in prepared
    )
    curvature = curvature * DENSITIES[:, None, None] + RIDGE * np.eye(len(columns))
    weights = start.copy()
    for _ in range(NEWTON_STEPS):
        slope = RIDGE * (start - weights)
        for each, mean, rows, unit, share in prepared:
            descent = pinball_descent(
                each.context, mean + np.einsum("lc,cls->ls", weights, rows), each.actual
            )
            slope += (
                np.einsum("cls,ls->lc", rows, np.where(np.isnan(descent), 0, descent))
                * share
                / unit
            )
        weights += 0.5 * np.linalg.solve(curvature, slope[..., None])[..., 0]
    return dict(zip(TABLE_BANDS, weights.T, strict=True))


def regions(data: Path) -> list[Case]:
    """Return the first half of each region's load."""
    found = cases(data, "region")
    halves = (each.series.values[: len(each.series.values) // 2] for each in found)
    return [
        replace(case, series=replace(case.series, values=half))
        for case, half in zip(found, halves, strict=True)
    ]


def main(data: Path, only: list[str]) -> None:
    means, bands = dict(priors.MEAN_PRIORS), dict(priors.BAND_PRIORS)
    for group in only or ("pv", "ev", "region"):
        half = regions(data) if group == "region" else cases(data, group)[::2]
        for feature_set in FEATURE_SETS[half[0].kind]:
            if feature_set.input_name and feature_set.input_name not in half[0].inputs:
                continue
            if bool(feature_set.applies_to) != (group == "region"):
                continue
            print(f"{feature_set.name}: {', '.join(case.name for case in half)}", file=sys.stderr)
            homes = [[*make_examples(case, feature_set)] for case in half]
            prior = fit_mean(homes, AGGREGATE_RIDGE if feature_set.applies_to else RIDGE)
            means[feature_set.name] = dict(
                zip(homes[0][0].context.features.columns, prior.round(2).tolist(), strict=True)
            )
            fitted = {} if feature_set.binary else fit_bands(homes, prior, feature_set)
            bands[feature_set.name] = {
                name: each.round(2).tolist() for name, each in fitted.items()
            }
    means["guided-pv"] = GUIDED_PV
    bands["guided-pv"] = {name: [PLAIN_BANDS.get(name, 0.0)] * len(LEVELS) for name in bands["pv"]}
    Path(priors.__file__).write_text(
        f'"""{priors.__doc__}"""\n\n'
        f"MEAN_PRIORS: dict[str, dict[str, float]] = {means}\n\n"
        f"# A weight for each quantile.\nBAND_PRIORS: dict[str, dict[str, list[float]]] = {bands}\n"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
