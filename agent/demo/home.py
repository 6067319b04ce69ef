"""The demo's home: what its devices show, and the configuration that describes it."""

from collections.abc import Callable

import numpy as np

from agent.demo import habits
from agent.demo.appliances import Battery, Car, House, Tank
from drivers.device import Values
from forecasting.core.calendar import Calendar
from forecasting.core.time import HOUR_S

Source = Callable[[float], float | None]  # of local time

SAMPLE_S = 60
PEAK_KW = 10.0
PROFILES = {
    "meter": "eastron-sdm630",
    "heater": "askoma-askoheat",
    "pump": "idm-navigator",
    "inverter": "sma-hybrid",
    "wallbox": "alfen-eve",
}
# No shipped profile reads a room, so the demo writes one as a user would.
OWN_PROFILES = {
    "room": """description = "A room sensor"

[points.indoor_c]
address = 0
type = "int16"
scale = 0.1
missing = [0x8000]
"""
}
ASSETS = f"""
[assets.grid]
kind = "grid"
device = "meter"

[assets.boiler]
kind = "boiler"
device = "heater"
volume_l = {Tank.VOLUME_L}
heater_kw = {Tank.HEATER_KW}
setpoint_c = {Tank.SETPOINT_C}
max_c = {Tank.MAX_C}
sensor_heights = {list(Tank.PROBE_HEIGHTS)}

[assets.heat_pump]
kind = "heat_pump"
device = "pump"
points.indoor_c = "room.indoor_c"
max_kw = {House.FULL_KW}

[assets.pv]
kind = "pv"
device = "inverter"
peak_kw = {PEAK_KW}

[assets.battery]
kind = "battery"
device = "inverter"
capacity_kwh = {Battery.CAPACITY_KWH}
max_kw = {Battery.MAX_KW}
reserve_pct = {Battery.RESERVE_PCT}

[assets.car]
kind = "ev"
device = "wallbox"
"""


class Home:
    def __init__(self, calendar: Calendar, load: Source, draw: Source) -> None:
        self._calendar = calendar
        self._load, self._draw = load, draw
        self._tank, self._house, self._battery, self._car = Tank(), House(), Battery(), Car()
        self._import_kwh, self._export_kwh, self._yield_kwh = 8200.0, 0.0, 5000.0

    def step(self, time_s: float, length_s: float) -> dict[str, Values]:
        """What each device shows at `time_s`. Its power then holds for `length_s`."""
        local_s, hours = time_s + self._calendar.offset_s(time_s), length_s / HOUR_S
        moments = np.arange(local_s, local_s + length_s, SAMPLE_S).tolist()
        loads = [value for value in map(self._load, moments) if value is not None]
        draw_kw = sum(max(self._draw(moment) or 0.0, 0.0) for moment in moments) / len(moments)
        shown = self._gauges(local_s)

        heater_kw, car_kw = self._tank.run(draw_kw, hours), self._car.run(local_s, hours)
        pump_kw, heat_kw = self._house.run(local_s, hours)
        pv_kw = round(0.85 * PEAK_KW * habits.sunshine(local_s), 3)
        demand_kw = sum(loads) / max(len(loads), 1) + heater_kw + pump_kw + car_kw - pv_kw
        battery_kw = self._battery.run(-demand_kw, hours)
        grid_kw = demand_kw + battery_kw
        shown["heater"]["power_kw"] = heater_kw
        shown["pump"] |= {"power_kw": pump_kw, "heat_kw": heat_kw}
        shown["wallbox"] |= {"power_kw": car_kw, "plugged": float(self._car.plugged)}
        shown["inverter"] |= {"pv_power_kw": pv_kw, "battery_power_kw": battery_kw}
        # The registers from which its profile works those two out.
        shown["inverter"] |= {"charge_kw": max(battery_kw, 0), "discharge_kw": max(-battery_kw, 0)}
        shown["inverter"]["ac_kw"] = pv_kw - battery_kw
        self._yield_kwh += pv_kw * hours
        if not loads:  # a gap in a measured load is a meter without values
            return shown | {"meter": {}}
        shown["meter"]["power_kw"] = grid_kw
        self._import_kwh += max(grid_kw, 0.0) * hours
        self._export_kwh -= min(grid_kw, 0.0) * hours
        return shown

    def _gauges(self, local_s: float) -> dict[str, Values]:
        probes: Values = {f"tank_{n}_c": value for n, value in enumerate(self._tank.probes_c, 1)}
        return {
            "meter": {"import_kwh": self._import_kwh, "export_kwh": self._export_kwh},
            "heater": probes | {"heater_c": self._tank.thermostat_c},
            "pump": {"outdoor_c": round(habits.outdoor_c(local_s), 1), "hot_water": 0.0},
            "room": {"indoor_c": round(self._house.indoor_c, 1)},
            "inverter": {"soc_pct": round(self._battery.soc_pct), "yield_kwh": self._yield_kwh},
            "wallbox": {"energy_kwh": self._car.counter_kwh},
        }
