"""The pipeline's first stage: checks each reading, and sums the good ones into quarter hours."""

from collections.abc import Mapping

from agent.site.assets.base import Quantity
from agent.site.counter import Counter
from agent.site.messages import STEP_S
from agent.site.quarters import Bin, Quarters
from forecasting.arrays import HOUR_S, State


class Intake:
    def __init__(self, quantities: Mapping[str, Quantity], start_s: float) -> None:
        self.quarters = Quarters(start_s)
        self.latest: dict[str, tuple[float, float]] = {}  # the last good reading: time, value
        self.failing: dict[str, tuple[float, str]] = {}  # since when, and how
        self._quantities = quantities
        self._counters = {
            series: Counter(quantity.counts_kw)
            for series, quantity in quantities.items()
            if quantity.counts_kw
        }
        self._longest_span_s: dict[str, float] = {}

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        if time_s < self.quarters.open_s:
            return
        for series, value in readings.items():
            if series in self.latest and time_s < self.latest[series][0]:
                continue  # the clock was set back
            quantity, fault = self._quantities[series], None
            if value is None:
                fault = "has no value"
            elif not quantity.lowest <= value <= quantity.highest:
                fault = f"is outside {quantity.lowest:g} to {quantity.highest:g}"
            elif series in self._counters and not self._count(series, time_s, value, hold_s):
                fault = "has jumped or run backwards"
            else:
                self.latest[series] = (time_s, value)
                self.failing.pop(series, None)
            if fault:
                self.failing[series] = (self.failing.get(series, (time_s,))[0], fault)
            if series not in self._counters:
                self.quarters.add(series, time_s, None if fault else value, hold_s)

    def awaits_counter(self, now_s: float) -> bool:
        """Whether a counter's next reading could still tell more about the open quarter."""
        end_s = self.quarters.open_s + STEP_S
        return any(
            counter.last[0] < end_s and now_s < counter.last[0] + self._longest_span_s[series]
            for series, counter in self._counters.items()
            if counter.last and series in self._longest_span_s
        )

    def close(self) -> tuple[Bin, dict[str, float | None]]:
        """The open quarter, and its value for each series: a mean, or a counter's last reading."""
        closed = self.quarters.close()
        return closed, {
            series: closed.ends.get(series) if series in self._counters else closed.mean(series)
            for series in self._quantities
        }

    def state(self) -> State:
        return {"quarters": self.quarters.state(), "latest": self.latest}

    def restore(self, state: State) -> None:
        self.quarters.restore(state["quarters"])
        self.latest = {
            series: (time_s, value)
            for series, (time_s, value) in state["latest"].items()
            if series in self._quantities
        }
        for series, counter in self._counters.items():
            counter.last = self.latest.get(series)

    def _count(self, series: str, time_s: float, kwh: float, hold_s: float) -> bool:
        """A counter's sums hold the power that it implies."""
        believed, before = self._counters[series].read(time_s, kwh)
        self._longest_span_s[series] = max(hold_s, STEP_S)
        if before and 0 < time_s - before[0] <= self._longest_span_s[series]:
            power_kw = (kwh - before[1]) * HOUR_S / (time_s - before[0])
            self.quarters.add_span(series, before[0], time_s, power_kw)
        if believed:
            self.quarters.mark(series, time_s, kwh)
        return believed
