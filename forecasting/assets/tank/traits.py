"""A property of the tank that particles try out, so that the value which fits it spreads."""

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, from_plain, to_plain

RATE = 0.02  # at which the long-run odds follow the survivors, for each selection
RENEWED_SHARE = 0.06
EXPLORING_SHARE = 0.1  # of the renewed ones, which ignore the odds
SHARPNESS = 1.3  # at 1, the odds would only mirror the particles that were drawn from them


class Trait:
    def __init__(self, values: Floats, odds: Floats, lots: Floats) -> None:
        """`lots` holds a number between 0 and 1 for each particle."""
        self._values = values
        self._odds = odds / odds.sum()
        self.choices: Ints = np.searchsorted(self._odds.cumsum()[:-1], lots)

    @property
    def values(self) -> Floats:
        return self._values[self.choices]

    @property
    def mean(self) -> float:
        sharp = self._odds**3
        return float(sharp @ self._values / sharp.sum())

    def select(self, survivors: Ints, lots: Floats) -> None:
        self.choices = self.choices[survivors]
        shares = np.bincount(self.choices, minlength=len(self._odds)) / len(survivors)
        self._odds += RATE * (shares - self._odds)
        renewed = lots < RENEWED_SHARE
        chances = (1 - EXPLORING_SHARE) * self._odds**SHARPNESS / (self._odds**SHARPNESS).sum()
        chances += EXPLORING_SHARE / len(chances)
        self.choices[renewed] = np.searchsorted(
            chances.cumsum()[:-1], lots[renewed] / RENEWED_SHARE
        )

    def state(self) -> State:
        return {"odds": to_plain(self._odds), "choices": self.choices.tolist()}

    def restore(self, state: State) -> None:
        self._odds, self.choices = from_plain(state["odds"]), np.array(state["choices"])
