"""Fits the priors that depend on the situation: `python -m benchmarks.situation DATA`.

It rewrites forecasting/rls/situation_layers.py; raise the model's version afterwards. With
`--left-out FOLDER` it also fits them without each part of the data, for `benchmarks.accuracy`.
Needs the extra `networks`, 3 GiB of memory and about a quarter of an hour.
"""

import argparse
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import simulated_series
from benchmarks.datasets import PARTS, Case, cases
from benchmarks.priors import make_examples
from benchmarks.variations import mixed, varied
from forecasting.core.arrays import known_mean
from forecasting.core.model import LEVELS
from forecasting.rls import situation_layers
from forecasting.rls.model import FEATURE_SETS
from forecasting.rls.situation import UNIT, SituationPriors

# So many variations are made of each series of a group.
VARIATIONS = {"load": 4, "water": 1, "heatpump": 4, "charging": 1}
MIXES = {"load": 14, "water": 14}
SIMULATED = {
    simulated_series.home: 400,
    simulated_series.hot_water: 100,
    simulated_series.heat_pump: 300,
}
# The hours between two forecasts are no multiples of a day, and are longer for made-up series.
EVERY_HOURS, SPARSE_HOURS, SPARSEST_HOURS = 25, 77, 115
NO_PART = -1
SAMPLES = 24  # steps of each forecast, one from every two hours
HIDDEN, EPOCHS, BATCH, RATE, DECAY, DROPOUT = 48, 10, 128, 0.004, 0.4, 0.1
DAMPING = 0.25  # of the hidden layer's outputs, so that the constants are learnt first
ENERGY_WEIGHT = 0.4


class Samples(NamedTuple):
    """Arrays that begin with forecasts. Powers are in units of the home's typical error."""

    situation: Any  # x steps x inputs
    known: Any  # x steps
    shares: Any  # the weights of the daily energy's loss and of the pinball loss
    anchors: Any  # x steps x regressors x levels, less the base
    widths: Any
    columns: Any  # x steps x regressors
    errors: Any  # x steps, of the base
    day_columns: Any  # x 2 days x regressors
    day_errors: Any


def sample(case: Case, every_hours: int, random: np.random.Generator) -> Samples:
    """Return some steps of forecasts for one series, scaled so that each series counts alike."""
    name = next(iter(case.inputs), None)
    feature_set = next(each for each in FEATURE_SETS[case.kind] if each.input_name == name)
    stride, rows = 2 * case.per_day // SAMPLES, []
    for example in make_examples(case, feature_set, every_hours, first_day=1):
        features = example.context.features
        assert features.bands
        assert features.situation is not None
        at = stride * np.arange(SAMPLES) + random.integers(stride, size=SAMPLES)
        errors, columns = example.actual - features.base, example.rows.T
        day_errors = known_mean(errors.reshape(2, -1), axis=1, least=0.7)
        # The median of a mostly idle charger's daily energy is zero, so only its mean is fitted.
        counts_energy = case.kind != "charging" and np.isfinite(day_errors).all()
        row = Samples(
            features.situation.T[at],
            np.isfinite(errors[at]),
            [counts_energy, 1],
            np.moveaxis(features.bands.anchors - features.base, -1, 0)[at],
            np.moveaxis(features.bands.widths, -1, 0)[at],
            columns[at],
            np.nan_to_num(errors[at]),
            columns.reshape(2, case.per_day, -1).mean(axis=1),
            np.nan_to_num(day_errors),
        )
        rows.append([np.asarray(each, np.float32) for each in row])
    found = Samples(*map(np.array, zip(*rows, strict=True)))
    known = found.known > 0
    size = np.sqrt(np.mean(found.errors[known] ** 2))
    excess = (found.errors[..., None] - found.anchors[:, :, 0])[known]
    typical = [np.abs(found.day_errors).mean(), (excess * (LEVELS - (excess < 0))).mean()]
    shares = found.shares * size / np.array(typical, np.float32)
    return Samples(found.situation, found.known, shares, *(each / size for each in found[3:]))


def series(data: Path) -> Iterator[tuple[int, Case, int]]:
    """Yield what is fitted on: each series' part, the series, and the hours between forecasts."""
    random = np.random.default_rng(0)
    for name, count in VARIATIONS.items():
        for case in (group := cases(data, name)):
            yield case.part, case, SPARSE_HOURS if name == "charging" else EVERY_HOURS
            if case.inputs:
                yield case.part, replace(case, inputs={}), SPARSE_HOURS
            for _ in range(count):
                yield case.part, varied(case, random), SPARSE_HOURS
            peers = [each for each in group if each.part == case.part]
            for _ in range(MIXES.get(name, 0)):
                yield case.part, mixed(case, peers, random), SPARSEST_HOURS
    for simulate, count in SIMULATED.items():
        for _ in range(count):
            yield NO_PART, simulate(random), SPARSEST_HOURS


def fit(samples: list[Samples]) -> SituationPriors:
    """Return the priors with the least sum of squared, daily and pinball losses."""
    torch.manual_seed(0)
    data = Samples(*(torch.from_numpy(np.concatenate(each)) for each in zip(*samples, strict=True)))
    anchors, widths = data.anchors.shape[2], data.widths.shape[2]
    hidden = torch.nn.Linear(data.situation.shape[2], HIDDEN)
    mean = torch.nn.Linear(HIDDEN, data.columns.shape[2])
    bands = torch.nn.Linear(HIDDEN, (anchors + widths) * len(LEVELS))
    for each in (*mean.parameters(), *bands.parameters()):
        each.data.zero_()
    # It starts from a plain mix of the first distributions.
    start = bands.bias.data.view(-1, len(LEVELS))
    start[0], start[anchors : anchors + 2] = 0.2, 0.35
    layers, batches = (hidden, mean, bands), len(data.errors) // BATCH
    groups = [
        {"params": [layer.weight for layer in layers], "weight_decay": DECAY},
        {"params": [layer.bias for layer in layers], "weight_decay": 0.0},
    ]
    optimiser = torch.optim.AdamW(groups, RATE, fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, EPOCHS * batches, pct_start=0.15)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(data.errors))[: batches * BATCH].view(batches, -1):
            batch = Samples(*(each[rows] for each in data))
            kept = (torch.rand(BATCH, 1, HIDDEN) > DROPOUT) * (DAMPING / (1 - DROPOUT))
            units = torch.relu(hidden(batch.situation)) * kept
            optimiser.zero_grad()
            _loss(batch, mean(units), bands(units).unflatten(-1, (-1, len(LEVELS)))).backward()
            torch.nn.utils.clip_grad_norm_([p for each in layers for p in each.parameters()], 1.0)
            optimiser.step()
            rates.step()
    return SituationPriors(
        *(
            np.column_stack([layer.weight.data * factor, layer.bias.data]).astype(float)
            for layer, factor in zip(layers, (1, DAMPING, DAMPING), strict=True)
        )
    )


def _loss(batch: Samples, mean_weights: Any, band_weights: Any) -> Any:
    mean, levels = (mean_weights * batch.columns).sum(-1), torch.tensor(LEVELS).float()
    daily = (mean_weights.unflatten(1, (2, -1)).mean(2) * batch.day_columns).sum(-1)
    centre = mean.detach()[..., None]
    rows = torch.cat([batch.anchors - centre[..., None], batch.widths], 2)
    excess = batch.errors[..., None] - centre - (band_weights * rows).sum(2)
    pinball = torch.maximum(levels * excess, (levels - 1) * excess).mean(-1)
    return (
        ((batch.errors - mean) ** 2 * batch.known).mean() / 2
        + ENERGY_WEIGHT * ((batch.day_errors - daily).abs() * batch.shares[:, :1]).mean()
        + (pinball * batch.known * batch.shares[:, 1:]).mean()
    )


def write_layers(priors: SituationPriors) -> None:
    """Write the layers as text, which takes a tenth of the memory of Python's own numbers."""
    parts = [f'"""{situation_layers.__doc__}"""\n']
    for name, layer in vars(priors).items():
        rows = (
            textwrap.fill(" ".join(str(round(each / UNIT)) for each in row), 99) for row in layer
        )
        parts.append(f'{name.upper()} = """\n' + ";\n".join(rows) + '\n"""\n')
    Path(situation_layers.__file__).write_text("\n".join(parts))


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit the priors that depend on the situation.")
    parser.add_argument("data", type=Path)
    parser.add_argument("--left-out", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    found = [
        (part, sample(case, hours, np.random.default_rng(seed)))
        for seed, (part, case, hours) in enumerate(series(options.data))
    ]
    write_layers(fit([samples for _, samples in found]))
    for left_out in range(len(PARTS)) if options.left_out else ():
        options.left_out.mkdir(parents=True, exist_ok=True)
        priors = fit([samples for part, samples in found if part != left_out])
        np.savez(options.left_out / f"{left_out}.npz", **vars(priors))


if __name__ == "__main__":
    main()
