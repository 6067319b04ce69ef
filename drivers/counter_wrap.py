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
    _last: tuple[float, float] | None = None  # The time, and the level with all its wraps.

    def resume(self, time_s: float, level_kwh: float) -> None:
        """Go on from a level that `carry` returned before a restart."""
        self._last = (time_s, level_kwh)
        self._turns = max(0, int(round(level_kwh / self.modulus_kwh, 9)))

    def carry(self, time_s: float, kwh: float) -> float:
        """Return the level with its wraps. A fall that no possible power explains stays a fall."""
        if self._last:
            since_s, before = self._last
            turns = round((before - kwh) / self.modulus_kwh)
            change = kwh + turns * self.modulus_kwh - before
            step = min(self.modulus_kwh * STEP_SHARE, LARGEST_STEP_KWH)
            possible = self.max_kw * (time_s - since_s) / 3600 + step
            if change < -step and change + self.modulus_kwh <= possible:
                self._turns = max(turns + 1, 0)  # Over half a turn was used during a long gap.
            elif abs(change) <= possible:
                # A wrap can be undone too: a false 0 just below the top looks like one.
                self._turns = max(turns, 0)
        self._last = (time_s, round(kwh + self._turns * self.modulus_kwh, 9))
        return self._last[1]
