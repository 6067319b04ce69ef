"""Prior weights that depend on the situation: the lead time, the noise, and the features' sizes.

The dependence is a fixed function with one hidden layer, which `benchmarks/situation.py` fits on
measured and simulated homes. The agent only evaluates it, and learns each home's departure by RLS.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS
from forecasting.rls import situation_layers as layers

UNIT = 0.001  # The layers are written as whole multiples of this.


@dataclass(frozen=True)
class SituationPriors:
    """Each layer has a row for each of its outputs, whose last entry is the constant."""

    hidden: Floats
    mean: Floats  # a row for each of the mean's regressors
    bands: Floats  # a row for each of the quantiles' regressors and each level

    def weights(self, situation: Floats) -> tuple[Floats, Floats]:
        """Return the mean's weights as regressors x steps, and the quantiles' with levels too."""
        hidden = np.ones((len(self.hidden) + 1, situation.shape[1]))
        np.maximum(self.hidden[:, :-1] @ situation + self.hidden[:, -1:], 0, out=hidden[:-1])
        return self.mean @ hidden, (self.bands @ hidden).reshape(-1, len(LEVELS), hidden.shape[1])


@cache
def fitted_priors() -> SituationPriors:
    def table(text: str) -> Floats:
        return np.array([UNIT * np.array(row.split(), dtype=float) for row in text.split(";")])

    return SituationPriors(table(layers.HIDDEN), table(layers.MEAN), table(layers.BANDS))
