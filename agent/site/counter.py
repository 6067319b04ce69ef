"""A rising energy counter that may glitch, be reset or be replaced."""

from dataclasses import dataclass

from forecasting.arrays import HOUR_S

COARSEST_STEP_KWH = 1.0
CONFIRMATIONS = 3
# A level that does not move, such as a false 0, needs this long to be believed.
STILL_FOR_S = 1800

Reading = tuple[float, float]  # time, kWh


@dataclass
class Counter:
    max_kw: float
    last: Reading | None = None
    suspect: Reading | None = None  # the first reading at an unexplained level
    agreeing: int = 0

    def read(self, time_s: float, kwh: float) -> tuple[bool, Reading | None]:
        """Whether the reading is believed, and the earlier one from which it follows."""
        before, reading = self.last, (time_s, kwh)
        if before is None or self._follows(before, reading):
            self.last, self.suspect = reading, None
            return True, before
        if self.suspect is None or not self._follows(self.suspect, reading):
            self.suspect, self.agreeing = reading, 0
        self.agreeing += 1
        since_s, level = self.suspect
        if self.agreeing >= CONFIRMATIONS and (kwh > level or time_s - since_s >= STILL_FOR_S):
            self.last, self.suspect = reading, None
            return True, None
        return False, None

    def _follows(self, earlier: Reading, later: Reading) -> bool:
        hours = (later[0] - earlier[0]) / HOUR_S
        return 0 <= later[1] - earlier[1] <= self.max_kw * hours + COARSEST_STEP_KWH
