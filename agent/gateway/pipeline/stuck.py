"""Finds values that stand still although the rest of the asset says that they cannot.

Standing still proves nothing by itself: heaters idle or run at one power, and tanks stay warm.
"""

from collections.abc import Mapping
from itertools import combinations

from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.counter import BATCH_S, Counter
from agent.gateway.pipeline.track import STANDBY_KW, Doubt, Track
from forecasting.core.arrays import State
from forecasting.core.time import HOUR_S, STEP_S

SHORTEST_S = 1800
REMEDY = "check the sensor, and restart its device"
FROZEN = Doubt("is stuck: it used to change all the time", REMEDY)
AGAINST_HEAT = Doubt("is stuck: it has not moved although the tank was heated", REMEDY)
AGAINST_PROBES = Doubt("is stuck: the other probes have moved past it", REMEDY)
AGAINST_COUNTER = Doubt("is stuck: the counter shows another power", REMEDY)
AGAINST_POWER = Doubt("is stuck: it does not count the power that flows", REMEDY)

# How long a lively value may repeat itself to the last digit. Inverters clip for hours.
LONGEST_STILL_H = {
    ("grid", "power_kw"): 1,
    ("heat_pump", "power_kw"): 6,
    ("heat_pump", "outdoor_c"): 12,
    ("pv", "power_kw"): 12,
    ("battery", "power_kw"): 12,
}
LIVELY_CHANGES = 20
FINE_KW, FINE_K = 0.0099, 0.49
POWER_ERROR_KW, POWER_ERROR_SHARE, ENERGY_ERROR_KWH = 0.1, 0.25, 0.1

WATER_KWH_PER_LITRE_K = 0.001163
INVERSION_K = 8.0  # warm water rises, so a lower probe is never this much warmer for long
COLD_C = 25.0  # a probe below the heater may sit in mains water all day
# How long a probe must stand still, and by how much the heat put in would have warmed the tank.
FINE_PROBE, COARSE_PROBE = (2 * HOUR_S, 10.0), (6 * HOUR_S, 60.0)


class Watch:
    """Looks at one asset after each quarter hour. Its tracks and counters are by quantity."""

    def __init__(
        self, asset: Asset, tracks: Mapping[str, Track], counters: Mapping[str, Counter]
    ) -> None:
        self._asset = asset
        self._tracks = tracks
        self._counters = counters
        self._probes = [name for name, track in tracks.items() if track.is_probe]
        self._unanswered_kwh: dict[str, float] = {}  # what flowed while a quantity stood still
        self._anchor: tuple[float, float] | None = None  # the counters, after the power froze
        self._vouched = False
        # When a probe had last changed, at the last time that it was in order with another.
        self._in_order: dict[tuple[str, str], float] = {}

    def review(self, start_s: int, power_kw: float | None) -> dict[str, Doubt]:
        """The stuck quantities. `power_kw` is the mean of the quarter hour from `start_s`."""
        flow_kwh = (power_kw or 0.0) * STEP_S / HOUR_S
        for name in self._probes:
            self._tally(name, self._tracks[name].changed_s < start_s, flow_kwh)
        for name, counter in self._counters.items():
            self._tally(name, counter.changed_s < start_s, flow_kwh * self._asset.counters[name])
        found = self._power_against_counters() | self._counters_against_power()
        return self._frozen() | self._stuck_probes() | found

    def state(self) -> State:
        return dict(self._unanswered_kwh)

    def restore(self, state: State) -> None:
        self._unanswered_kwh = dict(state)

    def _tally(self, name: str, is_still: bool, kwh: float) -> None:
        self._unanswered_kwh[name] = (self._unanswered_kwh.get(name, 0) + max(kwh, 0)) * is_still

    def _frozen(self) -> dict[str, Doubt]:
        found = {}
        for name, track in self._tracks.items():
            hours = LONGEST_STILL_H.get((self._asset.settings.kind, name))
            if hours is None:
                continue
            if track.is_power and (abs(track.value) <= STANDBY_KW or self._vouched):
                continue
            is_fine = track.finest_step < (FINE_KW if track.is_power else FINE_K)
            if is_fine and _is_frozen(track, hours):
                found[name] = FROZEN
        return found

    def _stuck_probes(self) -> dict[str, Doubt]:
        found, tracks, settings = {}, self._tracks, self._asset.settings
        for name in self._probes:
            track = tracks[name]
            is_fine = (track.finest_step < FINE_K or track.value % 0.5) and track.value > COLD_C
            least_s, least_k = FINE_PROBE if is_fine else COARSE_PROBE
            # A coarse probe may rest in one layer for days, while the others take the heat.
            witnesses = [name] if is_fine else self._probes
            heat_kwh = min(self._unanswered_kwh[each] for each in witnesses) * settings.cop
            warming_k = heat_kwh / (settings.volume_l * WATER_KWH_PER_LITRE_K)
            if track.still_s >= least_s and warming_k >= least_k:
                found[name] = AGAINST_HEAT
        for lower, upper in combinations(self._probes, 2):
            inversion_k = tracks[lower].value - tracks[upper].value
            for name, other in ((lower, upper), (upper, lower)):
                track, was = tracks[name], self._in_order.get((name, other))
                if inversion_k <= 0:
                    self._in_order[name, other] = track.changed_s
                # Probes that were never in order are swapped, which `check` finds.
                is_passed = inversion_k > INVERSION_K and was == track.changed_s
                if is_passed and track.still_s >= SHORTEST_S > tracks[other].still_s:
                    found[name] = AGAINST_PROBES
        return found

    def _power_against_counters(self) -> dict[str, Doubt]:
        power = self._tracks["power_kw"]
        read = [(name, each, each.last) for name, each in self._counters.items() if each.last]
        moved_s = max((each.changed_s for _, each, _ in read), default=power.changed_s)
        if not power.still_s or moved_s <= power.changed_s:
            self._anchor, self._vouched = None, False
            return {}
        net_kwh = sum(self._asset.counters[name] * last[1] for name, _, last in read)
        if self._anchor is None or self._anchor[0] <= power.changed_s:
            self._anchor, self._vouched = (moved_s, net_kwh), False
        hours = (moved_s - self._anchor[0]) / HOUR_S
        if hours * HOUR_S < SHORTEST_S or power.time_s < moved_s - STEP_S:
            return {}
        counted_kwh, self._anchor = net_kwh - self._anchor[1], (moved_s, net_kwh)
        if any(each.left and each.left[0] > moved_s - 2 * hours * HOUR_S for _, each, _ in read):
            return {}  # a counter was replaced
        allowed_kwh = (POWER_ERROR_KW + POWER_ERROR_SHARE * abs(power.value)) * hours
        allowed_kwh += sum(each.step_kwh for _, each, _ in read if each.has_risen)
        self._vouched = abs(counted_kwh - power.value * hours) <= allowed_kwh
        return {} if self._vouched else {"power_kw": AGAINST_COUNTER}

    def _counters_against_power(self) -> dict[str, Doubt]:
        found, power = {}, self._tracks["power_kw"]
        for name, counter in self._counters.items():
            still_s = counter.last[0] - counter.changed_s if counter.last else 0.0
            allowed_kwh = 2 * counter.step_kwh + ENERGY_ERROR_KWH
            allowed_kwh += POWER_ERROR_KW * min(still_s / HOUR_S, 1)
            if still_s < (SHORTEST_S if counter.is_smooth else BATCH_S):
                continue
            if self._unanswered_kwh[name] <= allowed_kwh or abs(power.value) <= STANDBY_KW:
                continue
            if power.changed_s > counter.changed_s + STEP_S:
                found[name] = AGAINST_POWER
            elif counter.has_risen:  # neither moves, so neither wins
                found |= {name: AGAINST_POWER, "power_kw": AGAINST_COUNTER}
        return found


def _is_frozen(track: Track, hours: float) -> bool:
    longest_s = max(hours * HOUR_S, 4 * track.longest_still_s)
    return track.changes >= LIVELY_CHANGES and track.still_s >= longest_s
