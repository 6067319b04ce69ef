"""Holds the weather forecasts, PV forecasts and prices that others send to the agent."""

from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np

from agent.common.contract.inputs import Price, Pv, Segment, Weather
from agent.common.errors import UserError
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import Floats, State, from_plain, to_plain
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

LARGEST_BYTES = 256 * 1024
KEPT_STEPS = 10 * DAY_S // STEP_S
# A device that picks the cheapest hours compares them with those of the day that have passed.
PAST_PRICE_STEPS = 25 * HOUR_S // STEP_S
CLOCK_SLACK_S = 600
REMEDY = "docs/mqtt.md gives the format"
MARKETS = ("tariff", "day_ahead", "intraday", "balancing")
MARKET_LOST_S = 14 * DAY_S

Topic = Literal["weather", "pv", "prices"]

# Each topic's type, and for how long after `issued` its values are used.
TOPICS: dict[Topic, tuple[type[Weather | Pv | Price], int]] = {
    "weather": (Weather, DAY_S),
    "pv": (Pv, DAY_S),
    "prices": (Price, 10 * DAY_S),
}


@dataclass
class _Curve:
    start_s: int
    values: Floats
    expires_s: Floats  # of each value

    def at(self, start_s: int, steps: int) -> tuple[Floats, Floats]:
        places = (start_s - self.start_s) // STEP_S + np.arange(steps)
        inside = (places >= 0) & (places < len(self.values))
        places *= inside
        return np.where(inside, self.values[places], np.nan), self.expires_s[places] * inside


class Inputs:
    """Series by quarter hour, named `weather.outdoor_c`, `pv.<asset>` or `prices.<market>`."""

    def __init__(self, arrays: list[str]) -> None:
        self._arrays = arrays
        self._curves: dict[str, _Curve] = {}

    def receive(self, now_s: float, topic: Topic, payload: bytes) -> None:
        """Take a message whole, or raise a UserError. In each step, the latest `issued` wins."""
        kind, life_s = TOPICS[topic]
        if len(payload) > LARGEST_BYTES:
            raise UserError("the message is larger than 256 KiB", "send ten days at most")
        try:
            message = msgspec.json.decode(payload, type=kind)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise UserError(f"the message is not valid: {str(error)[:200]}", REMEDY) from None
        issued_s = message.issued.timestamp()
        if issued_s > now_s + CLOCK_SLACK_S:
            raise UserError("the message was issued in the future", "check both clocks")
        if issued_s + life_s < now_s:
            raise UserError("the message is too old", "check that its sender still runs")
        past = PAST_PRICE_STEPS if topic == "prices" else 0
        start_s, steps = int(now_s - now_s % STEP_S) - (past + 1) * STEP_S, past + KEPT_STEPS
        found = _by_quarter(list(message.segments), start_s, steps)
        found = {key: each for key, each in found.items() if np.isfinite(each[past:]).any()}
        if not found:
            raise UserError("the message has no values for the next ten days", REMEDY)
        for key, values in found.items():
            name = f"{topic}.{self._array(message) if isinstance(message, Pv) else key}"
            expires_s = np.where(np.isfinite(values), int(issued_s + life_s), 0.0)
            if name in self._curves:
                held, held_expires_s = self._curves[name].at(start_s, steps)
                values = np.where(held_expires_s > expires_s, held, values)
                expires_s = np.maximum(held_expires_s, expires_s)
            end = np.flatnonzero(expires_s)[-1] + 1
            self._curves[name] = _Curve(start_s, values[:end].round(5), expires_s[:end])

    def get(self, name: str, now_s: float, start_s: int, steps: int) -> Floats:
        """Return a series, with NaN where it has no value or only a stale one."""
        if name not in self._curves:
            return np.full(steps, np.nan)
        values, expires_s = self._curves[name].at(start_s, steps)
        return np.where(expires_s >= now_s, values, np.nan)

    def prices(self, now_s: float, start_s: int, steps: int) -> Floats | None:
        """Return the prices of the first market that has any, since markets do not compare."""
        if not self._curves:
            return None
        names = (f"prices.{market}" for market in MARKETS)
        curves = (self.get(name, now_s, start_s, steps) for name in names if name in self._curves)
        return next((curve for curve in curves if np.isfinite(curve).any()), None)

    def household_market(self, now_s: float) -> str | None:
        """Return the first market with prices in the last two weeks, which bridges a pause."""
        for market in MARKETS:
            curve = self._curves.get(f"prices.{market}")
            if curve and curve.start_s + len(curve.values) * STEP_S > now_s - MARKET_LOST_S:
                return market
        return None

    def reach(self, now_s: float) -> dict[str, int | None]:
        """Return until when each series that was ever received has usable values."""
        ends: dict[str, int | None] = {}
        for name, curve in self._curves.items():
            usable = np.flatnonzero(curve.expires_s >= now_s)
            end_s = curve.start_s + (int(usable[-1]) + 1) * STEP_S if len(usable) else 0
            ends[name] = end_s if end_s > now_s else None
        return ends

    def part(self) -> Part:
        return Part.of(self, dict[str, tuple[int, list[float | None], list[float | None]]])

    def state(self) -> State:
        return {
            name: [curve.start_s, to_plain(curve.values), to_plain(curve.expires_s)]
            for name, curve in self._curves.items()
        }

    def restore(self, state: State) -> None:
        if any(len(values) != len(expires_s) for _, values, expires_s in state.values()):
            raise ValueError("an input has not one expiry for each value")
        self._curves = {
            name: _Curve(start_s, from_plain(values), from_plain(expires_s))
            for name, (start_s, values, expires_s) in state.items()
        }

    def _array(self, message: Pv) -> str:
        if message.asset is None and len(self._arrays) == 1:
            return self._arrays[0]
        if message.asset not in self._arrays:
            choices = ", ".join(self._arrays) or "none is configured"
            raise UserError("the message names no PV asset of this site", f"set asset ({choices})")
        return message.asset


def _by_quarter(segments: list[Segment], start_s: int, steps: int) -> dict[str, Floats]:
    """Return means by quarter hour. Where segments overlap, the one with the finer step wins."""
    edges = start_s + STEP_S * np.arange(steps + 1)
    sums: dict[str, Floats] = {}
    for segment in sorted(segments, key=lambda each: each.step_s):
        for key, given in msgspec.structs.asdict(segment).items():
            if not isinstance(given, list) or not given:
                continue
            values = from_plain(given)
            times = segment.start.timestamp() + segment.step_s * np.arange(len(values) + 1)
            total, share = (
                np.diff(np.interp(edges, times, np.concatenate([[0], each.cumsum()])))
                * (segment.step_s / STEP_S)
                for each in (np.nan_to_num(values), np.isfinite(values))
            )
            so_far = sums.setdefault(key, np.zeros((2, steps)))
            so_far += np.array([total, share]) * np.minimum((1 - so_far[1]) / (share + 1e-12), 1)
    return {
        key: total / np.where(share >= 0.5, share, np.nan) for key, (total, share) in sums.items()
    }
