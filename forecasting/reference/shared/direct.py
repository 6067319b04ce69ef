"""Direct forecasting: a separate regression for each time of day and lead time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, Ints

MOST_CELLS = 12_000  # steps x days in one batch: its rows then fit a processor's cache
KEPT_WEIGHTS = 24  # Weights are cached for this many times of day.
LEAST_RIDGE, LIGHT_RIDGE = 0.01, 0.1  # in days of evidence
MOST_NOISE = 0.98
SAMPLED_LEADS = 4  # one in so many is fitted lightly first, to judge the noise


@dataclass(frozen=True)
class Origins:
    """The same time of day on consecutive days, as indices into arrays that begin at midnight."""

    first: int
    count: int
    per_day: int

    def at(self, series: Floats, offsets: Ints) -> Floats:
        """Return offsets x origins: the value that lies so many steps after each origin."""
        return _spans(series, self.count, self.per_day)[self.first + offsets]

    def on(self, days: Floats, offsets: Ints) -> list[Floats]:
        """Return `at` for each row of terms x days. If all offsets share a day, it has one row."""
        places = (self.first + offsets) // self.per_day
        places = places[:1] if (places == places[0]).all() else places
        return [_spans(term, self.count, 1)[places] for term in days]


class Equations:
    """The weights for each origin's time of day, fitted when a forecast first needs them."""

    def __init__(self) -> None:
        self._weights: dict[int, Floats] = {}

    def weights(self, slot: int, steps: int, days: int, fit: Callable[[Ints], Floats]) -> Floats:
        """Return the weights. `fit` gets fixed batches of leads, so the horizon has no effect."""
        weights = self._weights.pop(slot, None)
        batch = next((n for n in (48, 24) if n * days <= MOST_CELLS), 12)
        parts = [] if weights is None else [weights]
        for first in range(len(parts[0]) if parts else 0, steps, batch):
            parts.append(fit(np.arange(first, first + batch)))
        self._weights[slot] = np.concatenate(parts)
        if len(self._weights) > KEPT_WEIGHTS:
            del self._weights[next(iter(self._weights))]
        return self._weights[slot][:steps]


def regress(terms: Sequence[Floats], targets: Floats, *, intercept: bool = True) -> Floats:
    """Return least-squares weights as leads x terms, with the intercept as the last term.

    The arguments are leads x days, and a NaN target skips its day. The more the noise outweighs
    what the terms explain, the more the weights shrink: hardly for a region, firmly for a home.
    """
    known, count = np.isfinite(targets), len(terms)
    # Single precision halves the time that building and multiplying the table takes.
    table = np.empty((len(targets), count + 1, targets.shape[1]), dtype=np.float32)
    for place, term in enumerate([*terms, np.where(known, targets, 0)]):
        table[:, place] = term
    days, means = np.maximum(known.sum(axis=1), 1)[:, None], np.zeros(table.shape[:2])
    mask = known.astype(np.float32)
    if intercept:
        means = (table @ mask[:, :, None])[..., 0] / days
        table -= means[:, :, None].astype(np.float32)
    table *= mask[:, None]
    products = (table @ table.transpose(0, 2, 1)).astype(float)
    spreads = np.sqrt(np.einsum("ltt->lt", products) / days)
    varies = spreads > 1e-5 * (1 + np.abs(means))
    scales = varies / np.where(varies, spreads, 1)
    products *= scales[:, :, None] * scales[:, None]

    sample = products[::SAMPLED_LEADS]
    used, total = varies[::SAMPLED_LEADS, :count].sum(), float(sample[:, -1, -1].sum())
    left = total - float((_solve(sample, LIGHT_RIDGE) * sample[:, :-1, -1]).sum())
    noise = min(left / max(total - used, 1), MOST_NOISE)
    ridge = max(used / len(sample) * noise / (1 - noise), LEAST_RIDGE)
    weights = _solve(products, ridge) * scales[:, :count] * spreads[:, count:]
    return np.column_stack([weights, means[:, count] - (weights * means[:, :count]).sum(axis=1)])


def evaluate(weights: Floats, terms: Sequence[Floats]) -> Floats:
    """Return the forecast that the weights give for the terms of a single origin."""
    rows = np.hstack(np.broadcast_arrays(*terms))
    return np.asarray((weights[:, :-1] * rows).sum(axis=1) + weights[:, -1])


def _solve(products: Floats, ridge: float) -> Floats:
    information = products[:, :-1, :-1] + ridge * np.eye(products.shape[1] - 1)
    return np.linalg.solve(information, products[:, :-1, -1:])[..., 0].astype(float)


def trailing_mean(values: Floats, count: int) -> Floats:
    """Return the mean of the last `count` values at each step, or of fewer at the start."""
    sums = values.cumsum()
    sums[count:] -= sums[:-count].copy()
    return np.asarray(sums / np.minimum(np.arange(1, len(values) + 1), count))


def _spans(series: Floats, count: int, stride: int) -> Floats:
    """Return a view whose row n holds `count` values from the n-th on, `stride` apart."""
    shape, size = (len(series) - (count - 1) * stride, count), series.itemsize
    return np.ndarray(shape, float, np.ascontiguousarray(series), 0, (size, stride * size))
