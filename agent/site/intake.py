"""The pipeline's first stage: checks each reading, and sums the good ones into quarter hours."""

from collections.abc import Mapping

from agent.site.assets.base import Asset
from agent.site.counter import Counter
from agent.site.messages import STEP_S, Problem
from agent.site.quarters import Bin, Quarters
from forecasting.arrays import HOUR_S, State

FAILING_AFTER_S = 60


class Intake:
    def __init__(self, assets: list[Asset], start_s: float) -> None:
        quantities = {a.series(name): each for a in assets for name, each in a.reads.items()}
        self.quarters = Quarters(start_s)
        self.latest: dict[str, tuple[float, float]] = {}  # the last good reading: time, value
        self._assets = assets
        self._offered: set[str] = set()  # the series that this site has
        self._failing: dict[str, tuple[float, str]] = {}  # since when, and how
        self._quantities = quantities
        self._counters = {
            series: Counter(quantity.counts_kw)
            for series, quantity in quantities.items()
            if quantity.counts_kw
        }
        self._longest_span_s: dict[str, float] = {}

    def observe(
        self, time_s: float, readings: Mapping[str, float | None], hold_s: float
    ) -> dict[str, float | None]:
        """Returns the readings as they were taken: None in place of a doubtful one."""
        taken: dict[str, float | None] = {}
        self._offered.update(readings)
        if time_s < self.quarters.open_s:
            return taken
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
                self._failing.pop(series, None)
            if fault:
                self._failing[series] = (self._failing.get(series, (time_s,))[0], fault)
            taken[series] = None if fault else value
            if series not in self._counters:
                self.quarters.add(series, time_s, taken[series], hold_s)
        return taken

    def problems(self, now_s: float) -> list[Problem]:
        problems = []
        for asset in self._assets:
            for group in asset.needs:
                offered = [each for each in map(asset.series, group) if each in self._offered]
                faults = [self._failing.get(series, (now_s, "")) for series in offered]
                if faults and all(now_s - since_s >= FAILING_AFTER_S for since_s, _ in faults):
                    remedy = "check the sensor, its wiring and its direction"
                    problems.append(Problem(asset.name, f"{offered[0]} {faults[0][1]}", remedy))
        return problems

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
        values = {
            series: closed.ends.get(series) if series in self._counters else closed.mean(series)
            for series in self._quantities
            if series in self._offered
        }
        return closed, values | {
            a.series("power_kw"): self._power_kw(a, closed) for a in self._assets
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
        self._offered.update(self.latest)
        for series, counter in self._counters.items():
            counter.last = self.latest.get(series)

    def _power_kw(self, asset: Asset, quarter: Bin) -> float | None:
        """As read, or else as its counters imply."""
        power = quarter.mean(asset.series("power_kw"))
        if power is not None:
            return power
        parts = [
            None if (rate := quarter.mean(asset.series(counter))) is None else sign * rate
            for counter, sign in asset.counters.items()
            if asset.series(counter) in self._offered
        ]
        known = [part for part in parts if part is not None]
        return sum(known) if known and len(known) == len(parts) else None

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
