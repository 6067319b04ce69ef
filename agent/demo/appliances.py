"""The physics of the demo's tank, house, battery and car. Each runs by its own controller."""

from agent.demo import habits

WATER_KWH_PER_LITRE_K = 1.163e-3


class Tank:
    """Equal layers from the bottom up, heated from below."""

    VOLUME_L, HEATER_KW, SETPOINT_C, MAX_C = 200, 3.0, 60, 75
    PROBE_HEIGHTS = (0.15, 0.4, 0.65, 0.9)
    LAYERS, THERMOSTAT_LAYER, BAND_K = 16, 4, 6
    COLD_C, ROOM_C, TAP_C, COOLING_H = 11, 18, 40, 160
    LAYER_KWH_PER_K = VOLUME_L * WATER_KWH_PER_LITRE_K / LAYERS

    def __init__(self) -> None:
        self._layers = [float(self.SETPOINT_C)] * self.LAYERS
        self._heating = False

    @property
    def probes_c(self) -> list[float]:
        return [round(self._layers[int(height * self.LAYERS)], 1) for height in self.PROBE_HEIGHTS]

    @property
    def thermostat_c(self) -> float:
        return round(self._layers[self.THERMOSTAT_LAYER], 1)

    def run(self, draw_kw: float, hours: float) -> float:
        """Returns the heater's power."""
        self._heating = self.thermostat_c < self.SETPOINT_C - (0 if self._heating else self.BAND_K)
        heater_kw, layers, left_kwh = self._heating * self.HEATER_KW, self._layers, draw_kw * hours
        while left_kwh > 1e-9:
            top_kwh = (max(layers[-1], self.TAP_C) - self.COLD_C) * self.LAYER_KWH_PER_K
            share = min(left_kwh / top_kwh, 1.0)
            below = [self.COLD_C, *layers[:-1]]
            layers = [own + share * (new - own) for own, new in zip(layers, below, strict=True)]
            left_kwh -= share * top_kwh
        # Warmed water rises until it meets its own temperature.
        added_k = heater_kw * hours / self.LAYER_KWH_PER_K
        level_c = min((sum(layers[:n]) + added_k) / n for n in range(1, self.LAYERS + 1))
        kept = 1 - hours / self.COOLING_H
        self._layers = [self.ROOM_C + (max(each, level_c) - self.ROOM_C) * kept for each in layers]
        return heater_kw


class House:
    """Rooms and walls, and a modulating heat pump that turns down at night."""

    LOSS_KW_PER_K, ROOMS_KWH_PER_K, WALLS_KWH_PER_K, WALLS_KW_PER_K = 0.2, 5.0, 15.0, 1.0
    FULL_KW, STANDBY_KW = 2.2, 0.02

    def __init__(self) -> None:
        self.indoor_c = self._walls_c = 21.0

    def run(self, local_s: float, hours: float) -> tuple[float, float]:
        """Returns the electric power, and the heat."""
        outdoor_c, lacking_k = habits.outdoor_c(local_s), habits.wanted_c(local_s) - self.indoor_c
        cop = 3.0 + 0.08 * outdoor_c
        curve_kw = self.LOSS_KW_PER_K * (18.5 - outdoor_c + 8 * lacking_k)
        heat_kw = min(max(curve_kw, 0), self.FULL_KW * cop)
        stored_kw = self.WALLS_KW_PER_K * (self.indoor_c - self._walls_c)
        lost_kw = self.LOSS_KW_PER_K * (self.indoor_c - outdoor_c)
        gained_kw = heat_kw + 0.3 + habits.sunshine(local_s)
        self.indoor_c += (gained_kw - stored_kw - lost_kw) * hours / self.ROOMS_KWH_PER_K
        self._walls_c += stored_kw * hours / self.WALLS_KWH_PER_K
        return round(self.STANDBY_KW + heat_kw / cop, 3), round(heat_kw, 2)


class Battery:
    CAPACITY_KWH, MAX_KW, RESERVE_PCT, ONE_WAY = 10, 3.0, 10, 0.95

    def __init__(self) -> None:
        self.soc_pct = 50.0

    def run(self, surplus_kw: float, hours: float) -> float:
        """Returns its power, charging positive."""
        kw_per_pct = self.CAPACITY_KWH / 100 / hours
        room_kw = (100 - self.soc_pct) * kw_per_pct / self.ONE_WAY
        stock_kw = (self.soc_pct - self.RESERVE_PCT) * kw_per_pct * self.ONE_WAY
        power_kw = max(min(surplus_kw, room_kw, self.MAX_KW), -stock_kw, -self.MAX_KW)
        self.soc_pct += min(power_kw * self.ONE_WAY, power_kw / self.ONE_WAY) / kw_per_pct
        return round(power_kw, 3)


class Car:
    """It charges as soon as it is plugged in."""

    RATE_KW = 3.7

    def __init__(self) -> None:
        self.plugged = True
        self.counter_kwh = 1500.0
        self._wanted_kwh = 0.0

    def run(self, local_s: float, hours: float) -> float:
        trip_kwh = habits.trip_kwh(local_s)
        self.plugged, self._wanted_kwh = not trip_kwh, trip_kwh or self._wanted_kwh
        power_kw = self.plugged * min(self.RATE_KW, max(self._wanted_kwh, 0) / hours)
        self._wanted_kwh -= power_kw * hours
        self.counter_kwh += power_kw * hours
        return round(power_kw, 3)
