"""Finds settings of an asset that its readings contradict."""

from collections.abc import Iterator

from agent.gateway.config.layout import AssetLayout, Layout
from agent.gateway.tools.findings.finding import Finding
from drivers.device import Values

# A thermostat's own sensor can sit this far below the top of the tank's temperature.
ABOVE_SETPOINT_K = 8.0
# The mains voltage and rounded rating plates explain this much.
RATING_MARGIN = 1.25
POWER_RATINGS = ("heater_kw", "peak_kw", "max_kw")


def check_ratings(asset: AssetLayout, values: Values) -> Iterator[Finding]:
    """Yield each setting that the readings, which are by series, contradict or fail to give."""
    own = {name: values.get(asset.series(name)) for name in asset.reads}
    yield from _too_hot(asset, own)
    yield from _too_strong(asset, own["power_kw"] or 0.0)
    told_kwh, set_kwh = own.get("capacity_kwh"), asset.settings.get("capacity_kwh")
    if told_kwh and set_kwh and not 1 / RATING_MARGIN <= told_kwh / set_kwh <= RATING_MARGIN:
        message = f"capacity_kwh is {set_kwh:g}, but its device says {told_kwh:g} kWh"
        yield Finding(asset.name, "note", message, f"correct or remove it in [assets.{asset.name}]")
    if own["power_kw"] is None:  # It may be asleep, or has a worse fault.
        return
    for key, quantities in asset.reported_settings.items():
        told = [own[name] for name in quantities if asset.series(name) in values]
        # A power limit of 0 only means that the battery is held or full.
        if told and all(each is None or (each == 0 and key == "capacity_kwh") for each in told):
            message = f"its device gives no value for {key}, so nothing is offered"
            remedy = f"set {key} in [assets.{asset.name}], from the rating plate"
            yield Finding(asset.name, "problem", message, remedy)


def _too_hot(asset: AssetLayout, own: Values) -> Iterator[Finding]:
    """Yield only a note, since a run against legionella heats any tank beyond its set point."""
    probes = [value for name, value in own.items() if name.startswith("tank_") and value]
    if not probes or own.get("legionella"):
        return
    if (top_c := max(probes)) > (setpoint_c := asset.settings["setpoint_c"]) + ABOVE_SETPOINT_K:
        message = f"the tank is at {top_c:g} °C, but setpoint_c is {setpoint_c:g}"
        remedy = (
            "set setpoint_c to where the thermostat switches off, "
            "unless a boost, the sun or a run against legionella has heated it"
        )
        yield Finding(asset.name, "note", message, remedy)


def _too_strong(asset: AssetLayout, power_kw: float) -> Iterator[Finding]:
    if asset.settings.get("cop", 1) > 1:  # Its backup element is not on the rating plate.
        return
    for key in POWER_RATINGS:
        rated_kw = asset.settings.get(key)
        if rated_kw and abs(power_kw) > RATING_MARGIN * rated_kw:
            message = f"its power is {abs(power_kw):g} kW, but {key} is {rated_kw:g}"
            remedy = f"correct {key}, or check that its meter measures nothing else"
            yield Finding(asset.name, "note", message, remedy)


def check_sources(
    layout: Layout, asset: AssetLayout, latest: dict[str, Values]
) -> Iterator[Finding]:
    """Yield a finding for a power that is counted twice, and for probes that are left over."""
    wires = {wire.series: wire for wire in layout.wires}
    if (own := wires.get(asset.series("power_kw"))) and own.mode is None:
        first = next(w for w in layout.wires if (w.device, w.point) == (own.device, own.point))
        if first is not own:
            other = first.series.partition(".")[0]
            message = f"it takes the same power as {other}: {own.device}.{own.point}"
            remedy = "give each its own meter, with device or points.power_kw"
            yield Finding(asset.name, "problem", message, remedy)
    probes = [name for name in asset.reads if name.startswith("tank_")]
    device = asset.settings["device"]
    if not probes or asset.settings["points"].keys() & probes:  # Then they were chosen by hand.
        return
    taken = {wire.point for wire in layout.wires if wire.device == device}
    spare = [
        point
        for point, value in latest.get(device, {}).items()
        if point.startswith("tank_") and value is not None and point not in taken
    ]
    if spare:
        message = (
            f"sensor_heights lists {len(probes)} of its probes, "
            f"but {device} also reads {', '.join(spare)}"
        )
        remedy = (
            "give a height for each probe in this tank, "
            f'or choose the probes as in points.tank_1_c = "{device}.tank_1_c"'
        )
        yield Finding(asset.name, "problem", message, remedy)
