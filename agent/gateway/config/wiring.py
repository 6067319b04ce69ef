"""Maps the points of the devices to the series of the assets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agent.common.errors import ConfigError
from drivers.device import Device, Values
from drivers.profile import Profile
from drivers.settings import suggest

if TYPE_CHECKING:  # `status` uses the wires, and these would load numpy.
    from agent.gateway.pipeline.assets.base import Asset
    from agent.gateway.pipeline.description import Site

MODE = "hot_water"


@dataclass(frozen=True)
class Wire:
    device: str
    point: str
    series: str
    # If two assets share a compressor, the power is this asset's while the device has this mode.
    mode: float | None = None
    mode_from: tuple[str, str] | None = None  # the device and the point that tell the mode


def series_values(
    wires: list[Wire],
    device: str,
    values: Values,
    latest: Callable[[str], Values | None] = lambda _: None,
) -> Values:
    """Return a device's values by series. `latest` gives another's, which may tell the mode."""

    def value(wire: Wire) -> float | None:
        if wire.mode_from is None:
            return values[wire.point]
        teller, point = wire.mode_from
        mode = (values if teller == device else latest(teller) or {}).get(point)
        if mode == wire.mode:
            return values[wire.point]
        return None if mode is None or values[wire.point] is None else 0.0

    return {w.series: value(w) for w in wires if w.device == device and w.point in values}


def load_wiring(site: "Site", devices: Mapping[str, Device]) -> list[Wire]:
    wires = []
    assets = {asset.name: asset for asset in site.build_assets()}
    for asset in assets.values():
        sources, mode, mode_from = _sources(asset, devices), None, None
        if partners := site.sharing_compressor(asset.name):
            mode = float(asset.settings.kind == "boiler")
            sources.pop("energy_kwh", None)  # The counter covers both assets.
            if "power_kw" in sources:
                pump = assets[partners[0]] if mode else asset
                mode_from = _mode_source(sources["power_kw"][0], pump, devices)
            if "power_kw" in sources and mode_from is None:
                raise ConfigError(
                    f"assets {asset.name} and {partners[0]} take the same power, and the device "
                    f"has no {MODE} point to split it by",
                    "give one of them its own points.power_kw",
                )
        for group in asset.needs:
            if not any(quantity in sources for quantity in group):
                own = devices.get(asset.settings.device or "")
                remedy = _remedy(group[0], own.profile if own else None)
                raise ConfigError(f"assets.{asset.name} gets no {group[0]}", remedy)
        for key, quantities in asset.reported_settings.items():
            if not any(quantity in sources for quantity in quantities):
                raise ConfigError(
                    f"assets.{asset.name}.{key} is missing, and its device does not tell it",
                    "take it from the rating plate",
                )
        for quantity, (device, point) in sources.items():
            split = (mode, mode_from) if quantity == "power_kw" else (None, None)
            wires.append(Wire(device, point, asset.series(quantity), *split))
    return wires


def _mode_source(
    meter: str, pump: "Asset", devices: Mapping[str, Device]
) -> tuple[str, str] | None:
    """Return the device and point that tell what a shared compressor heats."""
    if MODE in devices[meter].profile.points:
        return meter, MODE
    return _sources(pump, devices).get(MODE)


def _remedy(quantity: str, profile: Profile | None) -> str:
    if quantity == "stored_kwh":
        return "list the tank's probes in sensor_heights"
    if quantity == "power_kw" and profile and (advice := profile.meter_advice({})):
        return f"{profile.name} gives {advice[0]}; {advice[1]}"
    return f'name a device that has it, or set points.{quantity} = "device.point"'


def _point_for(kind: str, quantity: str, points: tuple[str, ...]) -> str | None:
    """Return the point that gives a quantity. An inverter's points start with the asset's kind."""
    names = [f"{kind}_{quantity}", quantity]
    if quantity == "energy_kwh" and kind != "pv" and "energy_kwh" not in points:
        names.append("import_kwh")  # a meter in front of a load
    return next((name for name in names if name in points), None)


def _sources(asset: "Asset", devices: Mapping[str, Device]) -> dict[str, tuple[str, str]]:
    where, settings = f"assets.{asset.name}", asset.settings

    def points_of(device: str) -> tuple[str, ...]:
        if device not in devices:
            raise ConfigError(
                f"{where} names the unknown device {device}", suggest(device, devices)
            )
        return devices[device].profile.points

    own = points_of(settings.device) if settings.device is not None else ()
    sources = {
        quantity: (settings.device, point)
        for quantity in asset.reads
        if (point := _point_for(settings.kind, quantity, own))
    }
    if "power_kw" in settings.points and "energy_kwh" in sources:
        # The counter belongs with the power that was replaced, and may cover other things.
        del sources["energy_kwh"]
    for quantity, source in settings.points.items():
        if quantity not in asset.reads:
            raise ConfigError(
                f"unknown key {where}.points.{quantity}", suggest(quantity, asset.reads)
            )
        device, dot, point = source.partition(".")
        if not dot:
            raise ConfigError(f"{where}.points.{quantity} names no point", 'write "device.point"')
        if point not in points_of(device):
            raise ConfigError(
                f"{where}: {device} has no point {point}", suggest(point, points_of(device))
            )
        sources[quantity] = (device, point)
    return sources
