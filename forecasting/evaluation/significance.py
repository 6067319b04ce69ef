"""Whether one forecaster is better than another by more than chance (Diebold and Mariano)."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from forecasting.evaluation.analysis.distributions import SIGNIFICANT
from forecasting.evaluation.analysis.mean_test import MeanTest, mean_test
from forecasting.evaluation.outcomes import Outcomes


@dataclass(frozen=True)
class Difference:
    better: str
    worse: str
    # None where there are too few forecasts to tell.
    p_value: float | None
    adjusted_p_value: float | None  # for the number of pairs
    significant: bool


def difference_test(first: Outcomes, second: Outcomes) -> MeanTest | None:
    """On squared errors, summed over each forecast: its steps are anything but independent."""
    gains = second.errors**2 - first.errors**2
    scored = np.isfinite(gains).any(axis=1)
    if not scored.any():
        return None
    origins = first.origins[scored]
    # The median, so that a day of 23 hours does not make daily forecasts count as overlapping.
    sharing = np.searchsorted(origins, origins + first.steps) - np.arange(len(origins)) - 1
    return mean_test(np.nansum(gains[scored], axis=1), int(np.median(sharing)))


def differences(ranked: Mapping[str, Outcomes]) -> list[Difference]:
    """Every pair. The best was picked after the fact, so Holm's correction spans them all."""
    pairs = list(combinations(ranked, 2))
    tests = {pair: difference_test(ranked[pair[0]], ranked[pair[1]]) for pair in pairs}
    raw = {pair: test.p_value for pair, test in tests.items() if test}
    adjusted, highest = {}, 0.0
    for rank, pair in enumerate(sorted(raw, key=raw.__getitem__)):
        adjusted[pair] = highest = min(1.0, max(highest, (len(raw) - rank) * raw[pair]))
    return [
        Difference(*pair, raw.get(pair), adjusted.get(pair), adjusted.get(pair, 1) < SIGNIFICANT)
        for pair in pairs
    ]
