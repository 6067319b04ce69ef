"""The demo's home: a meter, a boiler and a heat pump, and the configuration that describes it."""

from collections.abc import Callable

import numpy as np

from agent.demo import habits
from drivers.device import Values
from forecasting.arrays import HOUR_S
from forecasting.calendar import Calendar
from forecasting.tank import physics
from forecasting.tank.physics import HEIGHTS, LAYERS, Tank

Source = Callable[[float], float | None]  # of local time

SAMPLE_S = 60
PROFILES = {"meter": "eastron-sdm630", "heater": "askoma-askoheat", "pump": "idm-navigator"}
TANK = Tank(200, 3.0, 60, 75, sensor_heights=(0.15, 0.4, 0.65, 0.9), cold_c=11)
ASSETS = f"""
[assets.grid]
kind = "grid"
device = "meter"

[assets.boiler]
kind = "boiler"
device = "heater"
volume_l = {TANK.volume_l}
heater_kw = {TANK.heater_kw}
setpoint_c = {TANK.setpoint_c}
max_c = {TANK.max_c}
sensor_heights = {list(TANK.sensor_heights)}

[assets.heat_pump]
kind = "heat_pump"
device = "pump"
"""


class Home:
    def __init__(self, calendar: Calendar, load: Source, draw: Source) -> None:
        self._calendar = calendar
        self._load, self._draw = load, draw
        self._layers = np.full((LAYERS, 1), float(TANK.setpoint_c))
        self._heating = False
        self._import_kwh, self._export_kwh = 8200.0, 0.0

    def step(self, time_s: float, length_s: float) -> dict[str, Values]:
        """What each device shows at `time_s`. Its power then holds for `length_s`."""
        local_s, hours = time_s + self._calendar.offset_s(time_s), length_s / HOUR_S
        moments = np.arange(local_s, local_s + length_s, SAMPLE_S).tolist()
        loads = [value for value in map(self._load, moments) if value is not None]
        draw_kw = sum(max(self._draw(moment) or 0.0, 0.0) for moment in moments) / len(moments)

        probes = np.interp(TANK.sensor_heights, HEIGHTS, self._layers[:, 0]).round(1).tolist()
        sensed_c = round(float(self._layers[LAYERS // 4, 0]), 1)
        self._heating = sensed_c < TANK.setpoint_c - (0 if self._heating else 6)
        heater_kw, pump_kw = self._heating * TANK.heater_kw, habits.heat_pump_kw(local_s)
        grid_kw = sum(loads) / len(loads) + heater_kw + pump_kw if loads else None
        meter: Values = {"import_kwh": self._import_kwh, "export_kwh": self._export_kwh}
        shown: dict[str, Values] = {
            # A gap in a measured load is a meter without values.
            "meter": {} if grid_kw is None else meter | {"power_kw": grid_kw},
            "heater": {"power_kw": heater_kw, "heater_c": sensed_c}
            | {f"tank_{number}_c": value for number, value in enumerate(probes, 1)},
            "pump": {
                "power_kw": round(pump_kw, 3),
                "heat_kw": round(3.3 * pump_kw, 2),
                "outdoor_c": round(habits.outdoor_c(local_s), 1),
                "hot_water": 0.0,
            },
        }

        layers = physics.draw(TANK, self._layers, np.array([draw_kw * hours]))
        layers = physics.heat(TANK, layers, np.array([heater_kw * hours]), 0)
        self._layers = physics.cool(TANK, layers, TANK.loss_kw_per_k * 12 * hours, 12 * hours)
        self._import_kwh += max(grid_kw or 0.0, 0.0) * hours
        self._export_kwh -= min(grid_kw or 0.0, 0.0) * hours
        return shown
