"""Turns forecasts and offers into payloads, rounded to the watt."""

from collections.abc import Mapping

import numpy as np

from agent.common.contract import site as messages
from agent.common.contract.site import Quality, moment
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVEL_NAMES, Forecast
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S
from forecasting.evaluation.scorecard import Tally
from forecasting.flexibility.offer import Offer, Shift, windows

FORECAST_LIFE_S = 3600
OFFER_LIFE_S = 1800


def forecast_payload(
    now_s: float,
    series: str,
    forecast: Forecast,
    model: str,
    quality: Quality,
    response: Floats | None = None,
) -> messages.Forecast:
    is_power = series.endswith("_kw")
    energy = map(_rounded, forecast.totals.T * STEP_S / HOUR_S)
    return messages.Forecast(
        issued=moment(now_s),
        expires=moment(now_s + FORECAST_LIFE_S),
        start=moment(now_s - now_s % STEP_S),
        step_s=STEP_S,
        quality=quality,
        unit="kW" if is_power else "probability",
        model=model,
        mean=_rounded(forecast.mean),
        quantiles=dict(zip(LEVEL_NAMES, map(_rounded, forecast.quantiles.T), strict=True)),
        energy_kwh=dict(zip(("q05", "q50", "q95"), energy, strict=True)) if is_power else None,
        uninfluenced=None
        if response is None
        else _rounded(np.subtract(_rounded(forecast.mean), _rounded(response))),
        response=None if response is None else _rounded(response),
    )


def flexibility_payload(
    now_s: float,
    offer: Offer,
    confidence: float,
    quality: Quality,
    excludes: list[str],
    prices: Floats | None,
    activations: list[str],
) -> messages.Flexibility:
    start_s, storage = now_s - now_s % STEP_S, offer.storage
    return messages.Flexibility(
        issued=moment(now_s),
        expires=moment(now_s + OFFER_LIFE_S),
        start=moment(start_s),
        step_s=STEP_S,
        quality=quality,
        confidence=confidence,
        baseline_kw=_rounded(offer.baseline_kw),
        reduce=_shift(offer.reduce),
        increase=_shift(offer.increase),
        windows=[
            messages.Window(
                direction=window.direction,
                start=moment(start_s + window.start_s),
                end=moment(start_s + window.end_s),
                power_kw=round(window.power_kw, 3),
                shift_kwh=round(window.shift_kwh, 3),
                rebound_kwh=round(window.rebound_kwh, 3),
                recovered_by=moment(start_s + window.recovered_s),
                value=window.value,
            )
            for window in windows(offer, STEP_S, prices)
        ],
        storage=None
        if storage is None
        else messages.Storage(
            capacity_kwh=round(storage.capacity_kwh, 3),
            content_kwh=None if storage.content_kwh is None else round(storage.content_kwh, 3),
            min_kwh=round(storage.min_kwh, 3),
            loss_kw=round(storage.loss_kw, 3),
            max_power_kw=storage.max_power_kw,
            efficiency=round(storage.efficiency, 3),
            usage_kw=_rounded(storage.usage_kw),
        ),
        excludes=excludes,
        basis=offer.basis,
        activations=activations,
    )


def score_payload(now_s: float, tallies: Mapping[str, Tally | None]) -> messages.Score:
    def rounded(tally: Tally) -> messages.SeriesScore:
        return messages.SeriesScore(**{key: round(value, 4) for key, value in vars(tally).items()})

    scores = {series: rounded(tally) if tally else None for series, tally in tallies.items()}
    return messages.Score(moment(now_s), scores)


def _shift(shift: Shift) -> messages.Shift:
    holds = shift.hold_s.astype(int).tolist()
    return messages.Shift(holds, _rounded(shift.power_kw), _rounded(shift.firm_kw))


def _rounded(values: Floats) -> list[float]:
    # Adding zero turns -0.0 into 0.0.
    rounded: list[float] = (np.round(values[:HORIZON_STEPS], 3) + 0.0).tolist()
    return rounded
