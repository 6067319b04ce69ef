"""Keeps the ratings that a battery's inverter reports, so that nobody has to type them in."""

from collections.abc import Mapping

from forecasting.core.arrays import State

POWER_LIMITS = ("max_charge_kw", "max_discharge_kw")
RATINGS = ("capacity_kwh", *POWER_LIMITS, "reserve_pct", "ceiling_pct")
HELD_KW = 0.1  # A lower limit means that the battery is held, full or empty just now.
SMALLEST_KWH, LOWEST_CEILING_PCT, HIGHEST_RESERVE_PCT = 0.1, 10.0, 90.0
# A capacity that differs by less is wear or an estimate's noise, which is learnt anyway.
SAME_CAPACITY = 0.1


class ReportedRatings:
    def __init__(self) -> None:
        self.values: dict[str, float] = {}

    def take(self, name: str, value: float) -> bool:
        """Take a reported value, and return whether it changed the ratings.

        The limits of power are the present ones, so the highest so far stands for the rating.
        """
        known = self.values.get(name)
        if name in POWER_LIMITS:
            is_news = value >= HELD_KW and value > (known or 0.0)
        elif name == "capacity_kwh":
            is_news = value >= SMALLEST_KWH and abs(value - (known or 0)) > SAME_CAPACITY * value
        elif name == "ceiling_pct":
            is_news = value >= LOWEST_CEILING_PCT and value != known
        else:
            value = min(value, HIGHEST_RESERVE_PCT)
            is_news = value != known
        if is_news:
            self.values[name] = value
        return is_news

    @property
    def powers_kw(self) -> tuple[float, float] | None:
        """Return the rated powers of charging and discharging. One stands in for the other."""
        charge_kw, discharge_kw = map(self.values.get, POWER_LIMITS)
        either_kw = charge_kw or discharge_kw
        return (either_kw, discharge_kw or either_kw) if either_kw else None

    def state(self) -> State:
        return dict(self.values)

    def restore(self, state: Mapping[str, float]) -> None:
        self.values = dict(state)
