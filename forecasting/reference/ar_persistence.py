"""Flex+ 4.2.3: the autoregression, with the persistence forecast as one more term."""

from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.reference.ar import Ar
from forecasting.reference.shared.archive import known_mean
from forecasting.reference.shared.past import Past

WEEKS = 3


class ArPersistence(Ar):
    name: ClassVar[str] = "ar-persistence"

    def other_terms(self, past: Past, first: int, count: int) -> Floats:
        week = 7 * past.per_day
        earlier = [past.values(first - back * week, count) for back in range(1, WEEKS + 1)]
        mean = known_mean(np.array(earlier))
        usual = past.profile[np.arange(first, first + count) % past.per_day]
        return np.where(np.isnan(mean), usual, mean)[:, None]
