"""Builds the runtime parameters of EMHASS's actions `naive-mpc-optim` and `dayahead-optim`."""

import math
from datetime import timedelta

import numpy as np

from agent.common.errors import UserError
from agent.gateway.integrations.outlook import FeasibleStorage, Json, SiteOutlook, feasible_storage
from agent.gateway.pipeline.assets.boiler import BoilerSettings
from forecasting.assets.tank.physics import Tank
from forecasting.core.arrays import Floats
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_H, STEP_S

DENSITY_KG_M3, HEAT_CAPACITY_KJ_KG_K = 997, 4.184
SCHEDULED_KINDS = ("boiler", "battery")
# EMHASS needs each of these as a list with one entry for each deferrable load.
EACH_LOAD = {
    "minimum_power_of_deferrable_loads": 0,
    "operating_hours_of_each_deferrable_load": 0,
    "start_timesteps_of_each_deferrable_load": 0,
    "end_timesteps_of_each_deferrable_load": 0,
    # A whole step at full power could overfill a small tank.
    "treat_deferrable_load_as_semi_cont": False,
    "set_deferrable_load_single_constant": False,
    "set_deferrable_startup_penalty": 0,
}


def emhass_parameters(outlook: SiteOutlook, asset: str | None) -> Json:
    """Let EMHASS schedule the tanks and batteries, or only `asset`. All else counts as load."""
    if asset and outlook.kind(asset) not in SCHEDULED_KINDS:
        raise UserError(f"{asset} can only count as load in EMHASS", "name a boiler or a battery")
    assets = {
        name: settings
        for name, settings in outlook.site.assets.items()
        if name == asset or (settings.kind != "grid" and getattr(settings, "behind_meter", True))
    }
    chosen = [asset] if asset else [n for n, each in assets.items() if each.kind in SCHEDULED_KINDS]
    stores = {name: feasible_storage(outlook, name) for name in chosen}
    tanks = {name: each for name in chosen if isinstance(each := assets[name], BoilerSettings)}
    parameters: Json = {
        "optimization_time_step": STEP_S // 60,
        "method_ts_round": "first",  # EMHASS then starts at the current quarter hour.
        "prediction_horizon": HORIZON_STEPS,
        "delta_forecast_daily": 2,
    }
    if "home" in outlook.powers():
        unscheduled = [name for name in assets if name not in stores]
        parameters |= _forecasts(outlook, ["home", *unscheduled])
    if tanks:
        parameters |= {key: [value] * len(tanks) for key, value in EACH_LOAD.items()} | {
            "number_of_deferrable_loads": len(tanks),
            "nominal_power_of_deferrable_loads": [_watts(stores[n].max_power_kw) for n in tanks],
            "def_load_config": [_tank(stores[name], each) for name, each in tanks.items()],
        }
    if batteries := [store for name, store in stores.items() if name not in tanks]:
        parameters |= _batteries(batteries)
    elif any(each.kind == "battery" for each in assets.values()):
        parameters["set_use_battery"] = False  # The battery is in the load already.
    return parameters


def _forecasts(outlook: SiteOutlook, assets: list[str]) -> Json:
    powers, load_kw, pv_kw = outlook.powers(), np.zeros(HORIZON_STEPS), np.zeros(HORIZON_STEPS)
    for name in assets:
        total_kw = pv_kw if outlook.kind(name) == "pv" else load_kw
        total_kw += powers[name].mean

    def by_time(values_kw: Floats) -> dict[str, int]:
        return {
            (outlook.first.start + timedelta(seconds=STEP_S * step)).isoformat(): _watts(each)
            for step, each in enumerate(values_kw.tolist())
        }

    # EMHASS has no negative load, so what the home gives back counts as production.
    surplus_kw = np.maximum(-load_kw, 0)
    return {
        "load_power_forecast": by_time(load_kw + surplus_kw),
        "pv_power_forecast": by_time(pv_kw + surplus_kw),
    }


def _tank(store: FeasibleStorage, settings: BoilerSettings) -> Json:
    """Describe a tank as one mixed volume that holds as much heat as its heated water does."""
    max_c = settings.max_c or settings.setpoint_c
    kwh_per_k = store.capacity_kwh / (max_c - Tank.cold_c)

    def celsius(content_kwh: float) -> float:
        return round(Tank.cold_c + content_kwh / kwh_per_k, 2)

    # EMHASS takes the temperatures at the start of each step.
    floor_kwh = [min(store.content_kwh, store.min_kwh), *store.floor_kwh[:-1]]
    tank = {
        "volume": round(kwh_per_k * HOUR_S / (DENSITY_KG_M3 * HEAT_CAPACITY_KJ_KG_K), 5),
        "density": DENSITY_KG_M3,
        "heat_capacity": HEAT_CAPACITY_KJ_KG_K,
        "efficiency": store.efficiency,
        "thermal_loss": store.loss_kw,
        "start_temperature": celsius(store.content_kwh),
        "min_temperatures": [celsius(each) for each in floor_kwh],
        "max_temperatures": [max_c] * HORIZON_STEPS,
        "draw_off_demand": [round(each * STEP_H, 4) for each in store.usage_kw],
    }
    return {"thermal_battery": tank}


def _batteries(stores: list[FeasibleStorage]) -> Json:
    def described(store: FeasibleStorage) -> Json:
        one_way = round(math.sqrt(store.efficiency), 4)
        least, present = (
            round(each / store.capacity_kwh, 4) for each in (store.min_kwh, store.content_kwh)
        )
        return {
            "battery_nominal_energy_capacity": _watts(store.capacity_kwh),
            "battery_charge_power_max": _watts(store.max_power_kw),
            "battery_discharge_power_max": _watts(store.max_power_kw),
            "battery_charge_efficiency": one_way,
            "battery_discharge_efficiency": one_way,
            "battery_minimum_state_of_charge": least,
            "battery_maximum_state_of_charge": 1.0,
            "soc_init": present,
            "soc_final": max(present, least),
        }

    rows = [described(store) for store in stores]
    columns = rows[0] if len(rows) == 1 else {key: [row[key] for row in rows] for key in rows[0]}
    return {"set_use_battery": True, "number_of_batteries": len(rows), **columns}


def _watts(kilo: float) -> int:
    return round(1000 * kilo)
