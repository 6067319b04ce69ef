"""The features that each kind of series gives to the regression."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.absence import Presence


@dataclass(frozen=True)
class BandFeatures:
    """The regressors of the quantiles. Each array ends in levels x steps."""

    anchors: Floats  # values to which a quantile is drawn from the mean
    widths: Floats  # distances by which it is moved
    plain: Floats  # rough quantiles that err on the high side

    def rows(self, mean: Floats) -> Floats:
        return np.concatenate([self.anchors - mean, self.widths])


@dataclass(frozen=True)
class Features:
    base: Floats  # a first forecast for each step; the regression corrects it
    columns: dict[str, Floats]  # the regressors, each with a value for each step
    spread: float  # the usual size of the base's errors
    # Quantiles and paths are drawn from `table`: past days with the sun or weather taken out,
    # weighted by `counts`. A value of it maps to a coming step as offset + scale * value.
    table: Floats
    counts: Floats
    offset: Floats | float = 0.0
    scale: Floats | float = 1.0
    ceiling: Floats | float = np.inf
    presence: Presence | None = None
    bands: BandFeatures | None = None  # None if they are to come from `table`
    # The prior weights depend on these numbers, which have no unit and a column for each step.
    situation: Floats | None = None
