"""Builds the body of FlexMeasures' `POST /api/v3_0/sensors/<id>/schedules/trigger`."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import groupby

from agent.gateway.integrations.outlook import Json, SiteOutlook, feasible_storage
from forecasting.core.time import HORIZON_STEPS, STEP_S

STEP = timedelta(seconds=STEP_S)


def flexmeasures_request(outlook: SiteOutlook, asset: str) -> Json:
    store, start = feasible_storage(outlook, asset), outlook.offers[asset].start
    is_battery, power = outlook.kind(asset) == "battery", _amount(store.max_power_kw, "kW")
    model: Json = {
        "soc-at-start": _amount(store.content_kwh, "kWh"),
        "soc-min": _amount(min(store.content_kwh, *store.floor_kwh), "kWh"),
        "soc-max": _amount(store.capacity_kwh, "kWh"),
        "power-capacity": power,
        "consumption-capacity": power,
        "production-capacity": power if is_battery else "0 kW",
        f"{'roundtrip' if is_battery else 'charging'}-efficiency": f"{100 * store.efficiency:g}%",
    }
    if store.stay_steps < HORIZON_STEPS:
        limits_kw = [
            store.max_power_kw * (step < store.stay_steps) for step in range(HORIZON_STEPS)
        ]
        model["consumption-capacity"] = _spans(start, limits_kw)
    if max(store.floor_kwh) > min(store.content_kwh, *store.floor_kwh):
        model["soc-minima"] = [
            {"datetime": start + STEP * (step + 1), "value": _amount(floor_kwh, "kWh")}
            for step, floor_kwh in enumerate(store.floor_kwh)
        ]
    usage: list[object] = [_spans(start, store.usage_kw)] if any(store.usage_kw) else []
    usage += [_amount(store.loss_kw, "kW")] if store.loss_kw else []
    if usage:
        model["soc-usage"] = usage
    return {"start": start, "duration": _duration(HORIZON_STEPS), "flex-model": model}


def _spans(start: datetime, powers_kw: Sequence[float]) -> list[Json]:
    spans: list[Json] = []
    for value, run in groupby(_amount(each, "kW") for each in powers_kw):
        steps = len(list(run))
        spans.append({"start": start, "duration": _duration(steps), "value": value})
        start += STEP * steps
    return spans


def _amount(value: float, unit: str) -> str:
    return f"{round(value, 3):g} {unit}"


def _duration(steps: int) -> str:
    hours, minutes = divmod(steps * STEP_S // 60, 60)
    return "PT" + (f"{hours}H" if hours else "") + (f"{minutes}M" if minutes else "")
