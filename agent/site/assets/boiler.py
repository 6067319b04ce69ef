"""A hot-water tank, heated by an element or by a heat pump."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta

from agent.site.assets.base import (
    Asset,
    FlexibleSettings,
    Guess,
    Quantity,
    Situation,
    load_quantities,
)
from agent.site.messages import STEP_S, STEPS
from agent.site.quarters import Bin
from drivers.errors import SettingsFault
from forecasting.arrays import HOUR_S, Floats, State
from forecasting.flexibility.boiler import OVERHANG_STEPS, blind_offer, boiler_offer
from forecasting.flexibility.offer import Offer
from forecasting.models.base import Forecast
from forecasting.tank.balance import balance
from forecasting.tank.physics import Tank, layers_from_content, layers_from_probes

DAILY_SHARE = 0.6  # of a full tank, until the home's own use is known
BACKUP_ELEMENT_KW = 12.0  # a heat pump's is often not on the rating plate

Celsius = Annotated[float, Meta(ge=20, le=95)]
Height = Annotated[float, Meta(ge=0, le=1)]


class BoilerSettings(FlexibleSettings, frozen=True, kw_only=True):
    volume_l: Annotated[float, Meta(ge=5, le=10_000)]
    heater_kw: Annotated[float, Meta(ge=0.05, le=100)]
    setpoint_c: Celsius
    max_c: Celsius | None = None
    comfort_c: Celsius = 40.0
    sensor_heights: Annotated[tuple[Height, ...], Meta(max_length=16)] = ()
    cop: Annotated[float, Meta(ge=0.5, le=8)] = 1.0

    def __post_init__(self) -> None:
        if self.comfort_c >= self.setpoint_c:
            raise SettingsFault("setpoint_c is not above comfort_c", "correct one of them")
        if self.max_c is not None and self.max_c < self.setpoint_c:
            raise SettingsFault("max_c is below setpoint_c", "correct one of them")
        if any(lower >= upper for lower, upper in pairwise(self.sensor_heights)):
            raise SettingsFault("sensor_heights do not rise", "list the probes from the bottom up")


class Boiler(Asset):
    Settings = BoilerSettings
    overhang_steps = OVERHANG_STEPS

    def __init__(self, name: str, settings: BoilerSettings) -> None:
        super().__init__(name, settings)
        self._tank = tank = Tank(
            volume_l=settings.volume_l,
            heater_kw=settings.heater_kw,
            setpoint_c=settings.setpoint_c,
            max_c=settings.max_c or settings.setpoint_c,
            comfort_c=settings.comfort_c,
            cop=settings.cop,
            sensor_heights=settings.sensor_heights,
        )
        probes = [f"tank_{number + 1}_c" for number in range(len(tank.sensor_heights))]
        self._gauges = probes or ["stored_kwh"]
        gauge = Quantity(0, 110) if probes else Quantity(0, tank.content_kwh(110))
        self.reads = load_quantities(3 * tank.heater_kw + BACKUP_ELEMENT_KW * (tank.cop > 1))
        self.reads |= dict.fromkeys(self._gauges, gauge)
        usual_kw = DAILY_SHARE * tank.content_kwh(tank.setpoint_c) / 24
        self.forecasts = {
            "draw_kw": Guess(usual_kw, kind="hot-water"),
            "power_kw": Guess(
                min(usual_kw / tank.cop, tank.heater_kw), highest=tank.heater_kw, kind="charging"
            ),
        }
        self.load_sign = -settings.behind_meter
        self._content: tuple[int, float] | None = None  # at the last quarter's end
        self._debt_kwh = 0.0

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return super().needs + [(gauge,) for gauge in self._gauges]

    def derive(self, start_s: int, quarter: Bin, power_kw: float | None) -> dict[str, float | None]:
        before, self._content = self._content, None
        if all(self.series(gauge) in quarter.ends for gauge in self._gauges):
            layers = self._layers([quarter.ends[self.series(gauge)] for gauge in self._gauges])
            self._content = (start_s + STEP_S, self._tank.content_kwh(float(layers.mean())))
        if before is None or before[0] != start_s or self._content is None or power_kw is None:
            return {"draw_kw": None}
        draw_kw, self._debt_kwh = balance(
            self._tank, power_kw, before[1], self._content[1], STEP_S / HOUR_S, self._debt_kwh
        )
        return {"draw_kw": draw_kw}

    def look_ahead(self, situation: Situation) -> tuple[dict[str, Forecast], Offer]:
        tank, forecasts, present = self._tank, situation.forecasts, situation.present
        draw = forecasts["draw_kw"]
        if present is None:
            return forecasts, blind_offer(tank, draw, forecasts["power_kw"].mean[:STEPS])
        layers = self._layers([present[gauge] for gauge in self._gauges])
        heating = present.get("power_kw", 0.0) > 0.2 * tank.heater_kw
        return forecasts, boiler_offer(tank, layers, heating, draw, self.confidence)

    @property
    def identity(self) -> str:
        return f"boiler {self._tank.volume_l} {self._tank.sensor_heights}"

    def state(self) -> State:
        return {"content": self._content, "debt_kwh": self._debt_kwh}

    def restore(self, state: State) -> None:
        self._content, self._debt_kwh = state["content"], state["debt_kwh"]

    def _layers(self, gauges: list[float]) -> Floats:
        if self._tank.sensor_heights:
            return layers_from_probes(self._tank, np.array(gauges))
        return layers_from_content(self._tank, gauges[0])
