"""The simulated home as a whole: what its devices show, and the configuration that describes it."""

from collections.abc import Callable

import numpy as np

from agent.demo import habits, weather
from agent.demo.controllers import charge_from, follow_surplus, heating_curve, setpoint, thermostat
from agent.demo.devices import NORMAL, Battery, Car, Conditions, Device, House, Tank
from drivers.device import Values
from forecasting.core.calendar import Calendar
from forecasting.core.time import HOUR_S

Source = Callable[[float], float | None]  # It gives kW at a local time, or None in a gap.

SAMPLE_S = 60
PEAK_KW, HEATER_KW, PUMP_KW, BATTERY_KW, WALLBOX_KW = 10.0, 3.0, 2.2, 3.0, 3.7
PUMP_STANDBY_KW = 0.02
PROBE_HEIGHTS = (0.15, 0.4, 0.65, 0.9)
PROFILES = {
    "meter": "eastron-sdm630",
    "heater": "askoma-askoheat",
    "pump": "idm-navigator",
    "inverter": "sma-hybrid",
    "wallbox": "alfen-eve",
}
# No shipped profile reads a room, so the demo writes one as a user would.
ROOM_PROFILE = """description = "A room sensor"

[points.indoor_c]
address = 0
type = "int16"
scale = 0.1
missing = [0x8000]
"""
BOILER_SETTINGS = f"""volume_l = {Tank.volume_l}
heater_kw = {HEATER_KW}
setpoint_c = {Tank.SETPOINT_C}
max_c = {Tank.MAX_C}
sensor_heights = {list(PROBE_HEIGHTS)}
follows_signal = true"""
ASSETS = f"""
[assets.grid]
kind = "grid"
device = "meter"

[assets.boiler]
kind = "boiler"
device = "heater"
{BOILER_SETTINGS}

[assets.heat_pump]
kind = "heat_pump"
device = "pump"
points.indoor_c = "room.indoor_c"
max_kw = {PUMP_KW}
follows_signal = true

[assets.pv]
kind = "pv"
device = "inverter"
peak_kw = {PEAK_KW}

[assets.battery]
kind = "battery"
device = "inverter"
capacity_kwh = {Battery.capacity_kwh}
max_kw = {BATTERY_KW}
reserve_pct = {100 * Battery.floor:.0f}
follows_signal = true

[assets.car]
kind = "ev"
device = "wallbox"
follows_signal = true
"""


class Home:
    """One device of each kind behind one meter. `commands` overrides them, by the asset's name."""

    def __init__(self, calendar: Calendar, load: Source, draw: Source) -> None:
        self._calendar, self._load, self._draw = calendar, load, draw
        self._standard_offset_s = calendar.standard_time().offset_s(0)
        self.boiler = Tank(thermostat(setpoint(Tank.SETPOINT_C), below_k=6), HEATER_KW)
        self.heat_pump = House(heating_curve(setpoint(21, setback_k=1.5)), PUMP_KW)
        self.battery = Battery(follow_surplus, BATTERY_KW)
        self.car = Car(charge_from(0), WALLBOX_KW)
        # They are in the order in which they get the surplus.
        self.flexible: dict[str, Device] = {
            name: getattr(self, name) for name in ("heat_pump", "car", "boiler", "battery")
        }
        self.commands: dict[str, float] = {}
        self._import_kwh, self._export_kwh, self._yield_kwh = 8200.0, 0.0, 5000.0
        self._charged_kwh = 1500.0

    def step(self, time_s: float, length_s: float) -> dict[str, Values]:
        """Return what each device shows at `time_s`. Its power then holds for `length_s`."""
        local_s, hours = time_s + self._calendar.offset_s(time_s), length_s / HOUR_S
        moments = np.arange(local_s, local_s + length_s, SAMPLE_S).tolist()
        loads = [value for value in map(self._load, moments) if value is not None]
        draw_kw = sum(max(self._draw(moment) or 0.0, 0.0) for moment in moments) / len(moments)
        solar_s = time_s + self._standard_offset_s
        sun, trip_kwh = weather.sunshine(solar_s + length_s / 2), habits.trip_kwh(local_s)
        self.car.plugged = not trip_kwh
        if trip_kwh:  # The last step of a trip leaves the time of the car's arrival.
            self.car.arrived_s, self.car.wanted_kwh = local_s + length_s, trip_kwh
        now = Conditions(local_s, hours, weather.outdoor_c(solar_s), draw_kw=draw_kw)
        cop, heater_c = float(self.heat_pump.cop(now.outdoor_c)), float(self.boiler.sensed_c)
        shown: dict[str, Values] = {  # Counters, temperatures and levels are read before the step.
            "meter": {"import_kwh": self._import_kwh, "export_kwh": self._export_kwh},
            "heater": {**self.boiler.probes_c(PROBE_HEIGHTS), "heater_c": round(heater_c, 1)},
            "pump": {"outdoor_c": round(now.outdoor_c, 1), "hot_water": 0.0},
            "room": {"indoor_c": round(float(self.heat_pump.sensed_c), 1)},
            "inverter": {"soc_pct": round(100 * self.battery.soc), "yield_kwh": self._yield_kwh},
            "wallbox": {"energy_kwh": self._charged_kwh},
        }

        # Each device sees the surplus that those before it have left.
        pv_kw, kw = round(0.85 * PEAK_KW * sun, 3), {}
        now.surplus_kw = pv_kw - sum(loads) / max(len(loads), 1) - PUMP_STANDBY_KW
        for name, device in self.flexible.items():
            now.gains_kw = 0.3 + sun if name == "heat_pump" else 0.0
            kw[name] = float(device.step(now, self.commands.get(name, NORMAL)))
            now.surplus_kw -= kw[name]

        pump_kw, battery_kw, grid_kw = kw["heat_pump"], kw["battery"], -now.surplus_kw
        shown["heater"]["power_kw"] = kw["boiler"]
        shown["pump"] |= {"power_kw": pump_kw + PUMP_STANDBY_KW, "heat_kw": round(cop * pump_kw, 2)}
        shown["wallbox"] |= {"power_kw": kw["car"], "plugged": float(self.car.plugged)}
        shown["inverter"] |= {"pv_power_kw": pv_kw, "battery_power_kw": battery_kw}
        # The inverter's profile computes those two powers from these three registers.
        shown["inverter"] |= {"charge_kw": max(battery_kw, 0), "discharge_kw": max(-battery_kw, 0)}
        shown["inverter"]["ac_kw"] = pv_kw - battery_kw
        self._yield_kwh += pv_kw * hours
        self._charged_kwh += kw["car"] * hours
        if not loads:  # A gap in a measured load shows as a meter without values.
            return shown | {"meter": {}}
        shown["meter"]["power_kw"] = grid_kw
        self._import_kwh += max(grid_kw, 0.0) * hours
        self._export_kwh -= min(grid_kw, 0.0) * hours
        return shown
