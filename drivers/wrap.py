"""Carries a counter on past the value at which its register starts again."""

from dataclasses import dataclass

# A single step of a coarse counter is possible however soon it comes.
STEP_SHARE = 1 / 4096
LARGEST_STEP_KWH = 1.0


@dataclass
class Unwrapper:
    modulus_kwh: float
    max_kw: float
    _turns: int = 0
    _last: tuple[float, float] | None = None  # time, and kWh as carried on

    def carry(self, time_s: float, kwh: float) -> float:
        """A fall that no possible power explains is left as it is, for the intake to judge."""
        if self._last:
            since_s, before = self._last
            turns = round((before - kwh) / self.modulus_kwh)
            change = kwh + turns * self.modulus_kwh - before
            step = min(self.modulus_kwh * STEP_SHARE, LARGEST_STEP_KWH)
            # In either direction: a false 0 just below the top looks like a wrap, until it ends.
            if abs(change) <= self.max_kw * (time_s - since_s) / 3600 + step:
                self._turns = max(turns, 0)
        self._last = (time_s, round(kwh + self._turns * self.modulus_kwh, 9))
        return self._last[1]
