"""Learns a tank's standing loss, and a heat pump's COP against temperature, from its probes."""

import numpy as np

from forecasting.assets.tank.physics import Tank
from forecasting.core.arrays import Floats, State
from forecasting.core.least_squares import RecursiveLeastSquares

QUIET_HOURS = 1.0
KEPT_RATES = 150
PRIOR_RATES = 3
# A typical COP: its logarithm falls by this for each kelvin that the tank's bottom is warmer.
COP_SLOPE, COP_AT_C = -0.015, 38.0
COP_STIFFNESS, COP_KEEP_PER_KWH = 0.05, 0.97
BACKUP_FACTOR = 1.7  # power beyond this multiple of the rating is a backup element's


class StandingLoss:
    """Learns how fast the hot layers cool, from hours with neither heating nor draw.

    The extremes are left out, because a circulation pump or a small draw spoils some hours.
    """

    def __init__(self, tank: Tank) -> None:
        self._tank = tank
        self._rates: list[float] = []
        self._since: tuple[float, list[float]] | None = None
        self.kw_per_k = tank.loss_kw_per_k

    def learn(self, hours: float, probes: Floats, disturbed: bool) -> None:
        """Learn from the probes at the time `hours`, which is on any scale that does not jump."""
        if disturbed:
            self._since = None
        elif np.isnan(probes).all():
            return
        elif self._since is None:
            self._since = hours, probes.tolist()
        elif (length := hours - self._since[0]) >= QUIET_HOURS - 1e-6:
            before, self._since = np.array(self._since[1], dtype=float), (hours, probes.tolist())
            hot = np.isfinite(before - probes) & (before > np.nanmax(before) - 3)
            # The lower probes also lose heat to the cold water beneath them, which is no loss.
            hot[: len(hot) // 2] = False
            lift = before[hot].mean() - self._tank.room_c if hot.any() else 0.0
            if lift > 15:
                fall_k = (before - probes)[hot].mean()
                self._add(float(fall_k / length / lift * self._tank.kwh_per_k))

    def state(self) -> State:
        since = self._since and [self._since[0], [v if v == v else None for v in self._since[1]]]
        return {"rates": self._rates, "since": since, "kw_per_k": self.kw_per_k}

    def restore(self, state: State) -> None:
        self._rates, self.kw_per_k = state["rates"], state["kw_per_k"]
        self._since = tuple(state["since"]) if state["since"] else None

    def _add(self, rate: float) -> None:
        typical = self._tank.loss_kw_per_k
        if not -typical < rate < 5 * typical:
            return
        self._rates = [*self._rates[1 - KEPT_RATES :], round(rate, 7)]
        # The middle half's mean, since coarse probes leave few distinct rates to pick from.
        rates = sorted(self._rates + [typical] * max(PRIOR_RATES - len(self._rates) // 3, 0))
        middle = rates[len(rates) // 4 : len(rates) - len(rates) // 4]
        self.kw_per_k = max(sum(middle) / len(middle), 0.2 * typical)


class Efficiency:
    """Learns a heat pump's COP from how the tank warms. An element keeps its rated one."""

    def __init__(self, tank: Tank) -> None:
        self._tank = tank
        self._fit = RecursiveLeastSquares(np.array([1.0, 0.0]), COP_STIFFNESS)
        self.seen_kwh = 0.0

    @property
    def is_heat_pump(self) -> bool:
        return self._tank.cop > 1

    def cop(self, bottom_c: float) -> float:
        if not self.is_heat_pump:
            return self._tank.cop
        factor = np.clip(self._fit.weights() @ self._row(bottom_c), 0.4, 2.0)
        return float(factor * self._typical(bottom_c))

    def heat_kw(self, power_kw: float, bottom_c: float, backup_kw: float | None = None) -> float:
        """Return the heat for a power. An element's part in it is guessed unless it is given."""
        compressor_kw = power_kw
        if backup_kw and backup_kw <= 1.1 * power_kw:  # Otherwise it has a supply of its own.
            compressor_kw = max(power_kw - backup_kw, 0.0)
        elif power_kw > BACKUP_FACTOR * self._tank.heater_kw:
            compressor_kw = self._tank.heater_kw
        return compressor_kw * self.cop(bottom_c) + power_kw - compressor_kw

    def learn(
        self, power_kw: float, hours: float, bottom_c: float, heat_kwh: float, trust: float
    ) -> None:
        """Learn from `heat_kwh`, the heat that the probes saw arrive in a time without draw."""
        if not self.is_heat_pump or not 0.25 <= power_kw / self._tank.heater_kw <= BACKUP_FACTOR:
            return
        used_kwh, row = power_kw * hours, self._row(bottom_c)
        factor, expected = heat_kwh / used_kwh / self._typical(bottom_c), self._fit.weights() @ row
        root = np.sqrt(used_kwh * trust)
        target = np.clip(factor, expected - 0.6, expected + 0.6)
        self._fit.update(root * row[None], np.array([root * target]), COP_KEEP_PER_KWH**used_kwh)
        self.seen_kwh += used_kwh * trust

    def state(self) -> State:
        return {"fit": self._fit.state(), "seen_kwh": self.seen_kwh}

    def restore(self, state: State) -> None:
        self._fit.restore(state["fit"])
        self.seen_kwh = state["seen_kwh"]

    def _typical(self, bottom_c: float) -> float:
        return float(self._tank.cop * np.exp(COP_SLOPE * (bottom_c - COP_AT_C)))

    def _row(self, bottom_c: float) -> Floats:
        return np.array([1.0, (bottom_c - COP_AT_C) / 25])
