"""The pretrained peer: Amazon's Chronos-2, given the last 56 days and any inputs.

It needs `pip install chronos-forecasting`, which brings PyTorch, and downloads its weights from
Hugging Face. A forecast takes up to a second, so each is kept in a folder for the next run.
"""

import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.datasets import Case
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS
from forecasting.evaluation.backtest import Trial

MODEL, CONTEXT_DAYS = "amazon/chronos-2", 56
# These are the levels that it was trained for.
OWN_LEVELS = np.r_[0.01, np.arange(1, 20) / 20, 0.99]


def pretrained(folder: Path, case: Case, origins: list[int]) -> Iterator[Trial]:
    """Yield Chronos-2's forecasts. It has no mean of its own, so its quantiles are integrated."""
    folder.mkdir(parents=True, exist_ok=True)
    shares = np.diff(np.r_[0, (OWN_LEVELS[1:] + OWN_LEVELS[:-1]) / 2, 1])
    for origin in origins:
        first, end = max(origin - CONTEXT_DAYS * case.per_day, 0), origin + 2 * case.per_day
        past = case.series.values[first:origin]
        inputs = {name: values[first:end] for name, values in case.inputs.items()}
        digest = hashlib.sha256(np.concatenate([past, *inputs.values()]).tobytes()).hexdigest()
        path = folder / f"{digest[:24]}-{end - origin}.npy"
        if not path.exists():
            np.save(path, _quantiles(past, inputs, end - origin))
        quantiles = np.sort(np.load(path), axis=1).clip(0, case.subject.highest)
        yield Trial(
            origin, quantiles @ shares, quantiles[:, OWN_LEVELS.searchsorted(LEVELS)], np.empty(0)
        )


def _quantiles(past: Floats, inputs: dict[str, Floats], steps: int) -> Floats:
    """Return steps x OWN_LEVELS. Each input covers the past and the steps."""
    task: dict[str, object] = {"target": past}
    if inputs:
        task["past_covariates"] = {name: each[:-steps] for name, each in inputs.items()}
        task["future_covariates"] = {name: each[-steps:] for name, each in inputs.items()}
    found, _ = _pipeline().predict_quantiles([task], steps, quantile_levels=OWN_LEVELS.tolist())
    return np.asarray(found[0][0], dtype=float)


@cache
def _pipeline() -> Any:
    from chronos import Chronos2Pipeline  # Forecasts that are kept need no PyTorch.

    return Chronos2Pipeline.from_pretrained(MODEL, device_map="cpu")
