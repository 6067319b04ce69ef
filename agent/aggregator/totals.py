"""A pool's sums, and the payloads that they become."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent.common.contract.pool import PoolFlexibility, PoolForecast, PoolShift, Spread
from agent.common.contract.site import ENERGY_NAMES, QUANTILE_NAMES, Quality, moment
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS, TOTAL_LEVELS
from forecasting.core.time import HORIZON_STEPS, STEP_H, STEP_S
from forecasting.pool import firm, spread

MOST_SERIES = 256
# A summed forecast's rows are its mean, the terms of its power, and those of its energy.
POWER_TERMS = slice(1, 1 + spread.OFFSETS + len(LEVELS))
ENERGY_TERMS = slice(POWER_TERMS.stop, POWER_TERMS.stop + spread.OFFSETS + len(TOTAL_LEVELS))


@dataclass
class SeriesTotal:
    rows: Floats = field(default_factory=lambda: np.zeros((ENERGY_TERMS.stop, HORIZON_STEPS)))
    qualities: Counter[Quality] = field(default_factory=Counter)  # how many sites have each
    is_learnt: bool = True


@dataclass
class Totals:
    durations_s: Sequence[int]
    series: dict[str, SeriesTotal] = field(default_factory=dict)
    baseline_kw: Floats = field(default_factory=lambda: np.zeros(HORIZON_STEPS))
    offering: Counter[Quality] = field(default_factory=Counter)  # sites, by quality

    def __post_init__(self) -> None:
        self.offer_terms = np.zeros((2, len(self.durations_s), firm.ROWS, HORIZON_STEPS))


def forecast_payloads(totals: Totals, now_s: float) -> dict[str, PoolForecast]:
    return {name: _forecast(name, totals.series[name], now_s) for name in sorted(totals.series)}


def flexibility_payload(totals: Totals, now_s: float) -> PoolFlexibility:
    reduce, increase = (
        [_shift(*each) for each in zip(totals.durations_s, terms, strict=True)]
        for terms in totals.offer_terms
    )
    return PoolFlexibility(
        **_outlook(now_s, totals.offering),
        confidence=firm.CONFIDENCE,
        baseline_kw=_round(totals.baseline_kw),
        reduce=reduce,
        increase=increase,
    )


def _outlook(now_s: float, qualities: Counter[Quality]) -> dict[str, Any]:
    return {
        "issued": moment(now_s),
        "expires": moment(now_s + STEP_S),
        "start": moment(now_s - now_s % STEP_S),
        "step_s": STEP_S,
        "quality": qualities.most_common(1)[0][0] if qualities.total() else "prior",
        "sites": qualities.total(),
    }


def _forecast(name: str, total: SeriesTotal, now_s: float) -> PoolForecast:
    mean, terms, is_power = total.rows[0], total.rows[POWER_TERMS], name.endswith("_kw")
    quantiles = spread.quantiles_of(mean, terms, LEVELS)
    if not is_power:
        quantiles = quantiles.clip(0, total.qualities.total())
    forecast = PoolForecast(
        **_outlook(now_s, total.qualities),
        unit="kW" if is_power else "count",
        model="pool",
        correlation=round(spread.correlation_in(terms), 4),
        correlation_basis="learnt" if total.is_learnt else "prior",
        mean=_round(mean),
        quantiles=dict(zip(QUANTILE_NAMES, map(_round, quantiles), strict=True)),
        spread=_spread(terms, QUANTILE_NAMES),
    )
    if is_power:
        terms = total.rows[ENERGY_TERMS]
        energies = spread.quantiles_of(mean.cumsum() * STEP_H, terms, TOTAL_LEVELS)
        forecast.energy_kwh = dict(zip(ENERGY_NAMES, map(_round, energies), strict=True))
        forecast.energy_spread = _spread(terms, ENERGY_NAMES)
    return forecast


def _spread(terms: Floats, names: Sequence[str]) -> Spread:
    return Spread(
        sd=_round(terms[spread.SD]),
        common=_round(terms[spread.COMMON]),
        own=_round(np.sqrt(terms[spread.OWN_SQUARED])),
        skew=_round(terms[spread.SKEW]),
        offsets=dict(zip(names, map(_round, terms[spread.OFFSETS :]), strict=True)),
    )


def _shift(duration_s: int, terms: Floats) -> PoolShift:
    return PoolShift(
        duration_s=duration_s,
        assets=terms[firm.ASSETS].round().astype(int).tolist(),
        power_kw=_round(np.maximum(terms[firm.POWER], 0)),
        firm_kw=_round(firm.firm_kw(terms)),
        sites_firm_kw=_round(terms[firm.SITES_FIRM]),
        span_kw=_round(terms[firm.SPAN]),
        common_kw=_round(terms[firm.COMMON]),
        own_kw=_round(np.sqrt(terms[firm.OWN_SQUARED])),
        unproven_kw=_round(terms[firm.UNPROVEN]),
    )


def _round(values: Floats) -> list[float]:
    rounded: list[float] = (np.round(values, 3) + 0.0).tolist()
    return rounded
