"""Builds S2 (EN 50491-12-2) messages: power forecasts, and fill-rate based control of storage.

S2 counts in watts, with consumption positive, in milliseconds, and in rates per second.
Fill levels here are kWh.
"""

import math
from collections.abc import Iterator
from itertools import permutations
from uuid import UUID, uuid4, uuid5

from agent.common.contract.site import Flexibility, Forecast, Storage, topic
from agent.gateway.integrations.outlook import Json, SiteOutlook
from agent.gateway.pipeline.assets.heat_pump import HeatPumpSettings
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S

# The agent does not know a device's phases. This quantity is their sum.
POWER = "ELECTRIC.POWER.3_PHASE_SYMMETRIC"
NAMESPACE = UUID("6f1d3c52-8a0e-4b7d-9c25-f1e7ca570b02")
# This is where the 84th percentile lies between the 75th and the 95th, by their normal scores.
ONE_SIGMA_SHARE = (0.9945 - 0.6745) / (1.6449 - 0.6745)
UNDATED = "storage_status"  # It has no time, so a retained one would pass for current.


def s2_messages(outlook: SiteOutlook) -> Iterator[tuple[str, Json]]:
    """Yield topics and payloads one at a time, because they are large until they are encoded."""
    site = outlook.site.id
    for asset, forecast in outlook.powers().items():
        sign = -1 if outlook.kind(asset) == "pv" else 1
        yield topic(site, "s2", asset, "power_forecast"), _power_forecast(forecast, sign)
    for asset, offer in outlook.offers.items():
        store = offer.storage
        if store and store.capacity_kwh > store.min_kwh and store.max_power_kw > 0:
            for name, message in _storage_messages(outlook, asset, offer, store):
                yield topic(site, "s2", asset, name), message


def _power_forecast(forecast: Forecast, sign: int) -> Json:
    def element(mean: float, q05: float, q25: float, q75: float, q95: float) -> Json:
        band = q25 + ONE_SIGMA_SHARE * (q05 - q25), q75 + ONE_SIGMA_SHARE * (q95 - q75)
        lower, upper = sorted(round(1000 * sign * each) for each in band)
        value = {
            "commodity_quantity": POWER,
            "value_expected": round(1000 * sign * mean),
            "value_lower_68PPR": lower,
            "value_upper_68PPR": upper,
        }
        return {"duration": 1000 * STEP_S, "power_values": [value]}

    levels = (forecast.quantiles[name] for name in ("q05", "q25", "q75", "q95"))
    elements = [element(*step) for step in zip(forecast.mean, *levels, strict=True)]
    return _message("PowerForecast", start_time=forecast.start, elements=elements)


def _storage_messages(
    outlook: SiteOutlook, asset: str, offer: Flexibility, store: Storage
) -> Iterator[tuple[str, Json]]:
    storage = {
        "diagnostic_label": asset,
        "fill_level_label": "kWh of heat" if outlook.kind(asset) == "boiler" else "kWh",
        "fill_level_range": _range(store.min_kwh, store.capacity_kwh),
        "provides_leakage_behaviour": True,
        "provides_fill_level_target_profile": False,
        "provides_usage_forecast": True,
    }
    actuators = [_actuator(outlook, asset, store)]
    system = _message("FRBC.SystemDescription", valid_from=offer.start)
    yield "system_description", system | {"actuators": actuators, "storage": storage}
    leak = {"fill_level_range": _range(0, store.capacity_kwh), "leakage_rate": _rate(store.loss_kw)}
    leakage = _message("FRBC.LeakageBehaviour", valid_from=offer.start, elements=[leak])
    yield "leakage_behaviour", leakage
    # A battery is emptied by its own actuator, which as usage would count twice.
    usage_kw = [0.0] * HORIZON_STEPS if outlook.kind(asset) == "battery" else store.usage_kw
    usage = [{"duration": 1000 * STEP_S, "usage_rate_expected": _rate(kw)} for kw in usage_kw]
    yield "usage_forecast", _message("FRBC.UsageForecast", start_time=offer.start, elements=usage)
    if store.content_kwh is not None:
        yield UNDATED, _message("FRBC.StorageStatus", present_fill_level=store.content_kwh)


def _actuator(outlook: SiteOutlook, asset: str, store: Storage) -> Json:
    def identify(*names: str) -> UUID:
        """Return an id that is the same in every message, and after a restart."""
        return uuid5(NAMESPACE, "/".join((outlook.site.id, asset, *names)))

    full_kw, settings = store.max_power_kw, outlook.site.assets[asset]
    # Each mode has its least and most power, and the content gained for each kWh.
    modes = {"off": (0.0, 0.0, 0.0), "on": (full_kw, full_kw, store.efficiency)}
    if settings.kind == "battery":
        one_way = math.sqrt(store.efficiency)
        modes = {"charge": (0.0, full_kw, one_way), "discharge": (-full_kw, 0.0, 1 / one_way)}
    min_durations_s: dict[str, int] = {}
    if isinstance(settings, HeatPumpSettings):
        min_durations_s = {"off": settings.min_pause_s, "on": settings.min_run_s}

    def mode(name: str, least_kw: float, most_kw: float, gain: float) -> Json:
        power = _range(round(1000 * least_kw), round(1000 * most_kw))
        element = {
            "fill_level_range": _range(0, store.capacity_kwh),
            "fill_rate": _range(_rate(gain * least_kw), _rate(gain * most_kw)),
            "power_ranges": [power | {"commodity_quantity": POWER}],
        }
        return {
            "id": identify(name),
            "diagnostic_label": name,
            "elements": [element],
            "abnormal_condition_only": False,
        }

    def transition(source: str, target: str) -> Json:
        return {
            "id": identify(source, target),
            "from": identify(source),
            "to": identify(target),
            "start_timers": [identify(target, "timer")] if min_durations_s else [],
            "blocking_timers": [identify(source, "timer")] if min_durations_s else [],
            "abnormal_condition_only": False,
        }

    return {
        "id": identify(),
        "diagnostic_label": asset,
        "supported_commodities": ["ELECTRICITY"],
        "operation_modes": [mode(name, *figures) for name, figures in modes.items()],
        "transitions": [transition(*pair) for pair in permutations(modes, 2)],
        "timers": [
            {"id": identify(name, "timer"), "duration": 1000 * duration_s}
            for name, duration_s in min_durations_s.items()
        ],
    }


def _message(kind: str, **fields: object) -> Json:
    return {"message_type": kind, "message_id": uuid4(), **fields}


def _range(start: float, end: float) -> Json:
    return {"start_of_range": start, "end_of_range": end}


def _rate(power_kw: float) -> float:
    return round(power_kw / HOUR_S, 9)
