"""What a kind of series hands to the regression."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.absence import Presence


@dataclass(frozen=True)
class Features:
    base: Floats  # per step; the regression explains what is left after this
    columns: dict[str, Floats]  # per step, each a correction to the base
    spread: float  # the usual size of what is left
    # For bands and paths: past days with sun or weather taken out, and how much each value
    # counts. A value of the table becomes one of a coming step as offset + scale * value.
    table: Floats
    counts: Floats
    offset: Floats | float = 0.0
    scale: Floats | float = 1.0
    ceiling: Floats | float = np.inf
    presence: Presence | None = None
