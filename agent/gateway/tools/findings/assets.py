"""Finds the faults in the assets' readings: missing, implausible, swapped or out of balance."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from agent.common.errors import UserError
from agent.gateway.config.layout import AssetLayout, Layout
from agent.gateway.config.wiring import series_values
from agent.gateway.tools.findings.finding import Finding
from agent.gateway.tools.findings.ratings import check_ratings, check_sources
from drivers.device import Device, Reading, Values

INVERSION_K = 5.0
TOLERANCE_KW = 0.1
SLEEPERS = ("pv", "battery")
ERROR_VALUES_C = (0, 85)

Sources = Mapping[str, tuple[Device, str]]  # the device and the point of each series


def check_assets(
    layout: Layout,
    devices: Mapping[str, Device],
    outcomes: Mapping[str, Reading | UserError],
    *,
    agent_runs: bool = False,
) -> Iterator[Finding]:
    values: Values = {}
    latest = {name: each.values for name, each in outcomes.items() if isinstance(each, Reading)}
    for name, own in latest.items():
        values |= series_values(layout.wires, name, own, latest.get)
    sources = {wire.series: (devices[wire.device], wire.point) for wire in layout.wires}
    assets = layout.assets
    for asset in assets:
        advice = _meter_advice(asset, latest, sources)
        may_sleep = agent_runs and asset.kind in SLEEPERS
        found = [] if may_sleep else [*_missing(asset, values, sources, advice)]
        found += _implausible(asset, values, sources)
        if not found:
            found += [*check_sources(layout, asset, latest), *check_ratings(asset, values)]
        if advice and not any(each.remedy == advice[1] for each in found):
            found.append(Finding(asset.name, "note", *advice))
        found += _swapped_probes(asset, values)
        if asset.kind == "grid" and not found:
            found += _imbalance(asset, assets, values, sources)
        is_read = all(
            any(values.get(asset.series(name)) is not None for name in group)
            for group in asset.needs
        )
        yield from found or [Finding(asset.name, "ok", "its readings are plausible")] * is_read


def _meter_advice(
    asset: AssetLayout, latest: Mapping[str, Values], sources: Sources
) -> tuple[str, str] | None:
    """Return the advice to fit a meter, if the asset's power is to come from a device without."""
    for series in map(asset.series, ("power_kw", "energy_kwh")):
        if series in sources:
            name, profile = sources[series][0].name, sources[series][0].profile
            advice = name in latest and profile.meter_advice(latest[name])
            return (f"{name} gives {advice[0]}", advice[1]) if advice else None
    return None


def _missing(
    asset: AssetLayout, values: Values, sources: Sources, meter_advice: tuple[str, str] | None
) -> Iterator[Finding]:
    for group in asset.needs:
        read = [series for series in map(asset.series, group) if series in values]
        if not read or any(values[series] is not None for series in read):
            continue
        if meter_advice and "power_kw" in group:
            yield Finding(asset.name, "problem", *meter_advice)
        else:
            device, point = sources[read[0]]
            message = f"{read[0]} has no value: {device.name} gives none for {point}"
            remedy = "check the sensor, or name another point"
            if group[0].startswith("tank_"):
                remedy = "check the probe, and that sensor_heights has one height for each probe"
            yield Finding(asset.name, "problem", message, remedy)


def _implausible(asset: AssetLayout, values: Values, sources: Sources) -> Iterator[Finding]:
    for name, (lowest, highest) in asset.reads.items():
        value = values.get(series := asset.series(name))
        is_error_value = name.startswith("tank_") and value in ERROR_VALUES_C
        if value is None or (lowest <= value <= highest and not is_error_value):
            continue
        # The agent's own check has the words. It loads numpy, which a healthy site is spared.
        from agent.gateway.pipeline.assets.base import Quantity
        from agent.gateway.pipeline.plausibility import NEGATIVE, SeriesCheck

        if not (fault := SeriesCheck.of(name, Quantity(lowest, highest)).take(0, value)):
            continue
        if fault is NEGATIVE:
            message = f"{series} reads {value:g}: its meter or clamp seems reversed"
            yield Finding(asset.name, "problem", message, _reversal_remedy(sources, series))
        else:
            message = f"{series} reads {value:.10g}, which {fault.message}"
            yield Finding(asset.name, "problem", message, fault.remedy)


def _swapped_probes(asset: AssetLayout, values: Values) -> Iterator[Finding]:
    probes = [
        (name, value)
        for name in asset.reads
        if name.startswith("tank_") and (value := values.get(asset.series(name))) is not None
    ]
    for (lower, lower_c), (upper, upper_c) in pairwise(probes):
        if lower_c > upper_c + INVERSION_K:
            yield Finding(
                *(asset.name, "problem"),
                f"{lower} ({lower_c:g} °C) is warmer than {upper} ({upper_c:g} °C) above it: "
                "the probes seem swapped",
                f"swap them, or reassign them with points.{lower} and points.{upper}",
            )


def _imbalance(
    grid: AssetLayout, assets: list[AssetLayout], values: Values, sources: Sources
) -> Iterator[Finding]:
    """Yield a finding if the powers imply that the rest of the home produces power."""
    powers = [(a, values.get(a.series("power_kw"))) for a in assets if a.load_sign]
    if any(kw is None and a.kind in ("grid", "pv", "battery") for a, kw in powers):
        return
    grid_kw = values[grid.series("power_kw")] or 0.0
    rest_kw = sum(asset.load_sign * (kw or 0.0) for asset, kw in powers)
    # The margin grows with the powers, because they are not read at the same instant.
    if rest_kw >= -TOLERANCE_KW - 0.1 * abs(rest_kw - grid_kw):
        return
    if grid_kw < 0:
        message = (
            f"it exports {-grid_kw:g} kW, more than the site makes: "
            "the clamp seems reversed, or PV is left out"
        )
        turn = _reversal_remedy(sources, grid.series("power_kw"))
        yield Finding(grid.name, "problem", message, f"{turn}; if there is PV, add it as an asset")
    else:
        message = f"it imports {grid_kw:g} kW, which is {-rest_kw:.2f} kW less than the assets take"
        remedy = (
            "check each clamp's direction; an asset with its own supply needs behind_meter = false"
        )
        yield Finding(grid.name, "note", message, remedy)


def _reversal_remedy(sources: Sources, series: str) -> str:
    device = sources[series][0]
    change = "remove" if device.reversed else "set"
    return f"turn it round, or {change} reversed = true in [devices.{device.name}]"
