"""Proposes the configuration for the devices that a scan has found, for `scan` and `init`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from agent.common.terminal import printable
from drivers.device import SerialLink
from drivers.profile import Kind
from drivers.recognition import Match
from drivers.scan import ScanResult, describe

STABLE_NAMES = Path("/dev/serial/by-id")
NAMES: dict[Kind, str] = {"heat_pump": "pump", "other": "device"}
POWER = "points.power_kw"
FROM_METER = f'{POWER} = "METER.power_kw"'

Settings = dict[str, str | int]


@dataclass
class Table:
    """A table of the site's file. A value of None is one that no device tells."""

    group: str  # "devices", "assets", or "" for a table such as [site]
    name: str
    values: dict[str, object] = field(default_factory=dict)  # A key may be dotted.
    comments: list[str] = field(default_factory=list)
    wants_meter: bool = False  # Its device gives a power, but not a usable one.

    @property
    def path(self) -> str:
        return f"{self.group}.{self.name}".lstrip(".")

    @property
    def missing(self) -> list[str]:
        return [key for key, value in self.values.items() if value is None]


def stable_name(path: str) -> str:
    """Return a port's name by id, which stays the same when the adapter is reconnected."""
    port = Path(path)
    same = (link for link in sorted(STABLE_NAMES.glob("*")) if link.resolve() == port.resolve())
    return str(next(same, port.absolute()))


def device_settings(result: ScanResult) -> Settings:
    link, match = result.link, result.match
    settings: Settings = {"profile": match.profile.name} if match else {}
    if isinstance(link, SerialLink):
        settings |= {"serial": stable_name(link.path), "baud": link.baud}
        if result.unit is not None or link.parity != "N":
            settings["parity"] = link.parity
    else:
        settings |= {"host": link.host, "port": link.port}
        if link.framing == "rtu":
            settings["framing"] = link.framing
    if result.unit is not None:
        settings["unit"] = result.unit
    if match and match.word_order:
        settings["word_order"] = match.word_order
    return settings


def notes(result: ScanResult) -> list[str]:
    """Return, as sentences, what the technician must know or do about a device."""
    match = result.match
    advice = match and match.profile.meter_advice(match.values)
    told = [f"{'; '.join(each)}." for each in (result.note, advice) if each]
    return [*told, match.profile.caution] if match and match.profile.caution else told


def propose_device(result: ScanResult, match: Match, taken: set[str]) -> Table:
    """Return a device's table, under a name that is then added to `taken`."""
    profile = match.profile
    comments = [f"{'' if match.is_certain else 'Probably: '}{profile.description}"]
    if match.alike:
        comments.append(f"Check its label: it also fits {', '.join(match.alike)}.")
    if profile.modbus.one_client:
        comments.append("It serves one client only: the agent can lock out its controller.")
    comments += [f"Note: {note}" for note in notes(result)]
    name = _claim_name(NAMES.get(profile.kind, profile.kind), taken)
    return Table("devices", name, {**device_settings(result)}, comments)


def may_measure_grid(match: Match) -> bool:
    return match.profile.kind == "meter" or match.values.get("grid_power_kw") is not None


def propose_asset(kind: str, device: str, taken: set[str]) -> Table:
    return Table("assets", _claim_name(kind, taken), {"kind": kind, "device": device})


def propose_loads(device: str, match: Match, taken: set[str]) -> Iterator[Table]:
    """Yield the assets that a device shows, apart from the grid."""
    kind, values = match.profile.kind, match.values
    needs_meter = match.profile.meter_advice(values) is not None
    has = {name for name, value in values.items() if value is not None}
    if kind in ("heat_pump", "wallbox"):
        load = propose_asset("ev" if kind == "wallbox" else kind, device, taken)
        if kind == "heat_pump" and needs_meter and has & {"power_kw", "energy_kwh"}:
            load.wants_meter = True
        elif kind == "heat_pump" and needs_meter:
            load.values[POWER] = None
        yield load
    if "pv_power_kw" in has:
        yield propose_asset("pv", device, taken)
    if "battery_power_kw" in has:
        battery = propose_asset("battery", device, taken)
        # What the device tells is left to it. A limit of 0 only means that it is held or full.
        if not values.get("capacity_kwh"):
            battery.values["capacity_kwh"] = None
        if not has & {"max_charge_kw", "max_discharge_kw"}:
            battery.values["max_kw"] = None
        yield battery
    probes = [name for name in values if name in has and name.startswith("tank_")]
    if probes or kind == "heater":
        boiler, probes = propose_asset("boiler", device, taken), sorted(probes) or ["heater_c"]
        heights = [round((number + 0.5) / len(probes), 2) for number in range(len(probes))]
        boiler.values |= dict.fromkeys(("volume_l", "heater_kw", "setpoint_c"))
        boiler.values["sensor_heights"] = heights
        for number, probe in enumerate(probes, 1):
            if probe != f"tank_{number}_c":
                boiler.values[f"points.tank_{number}_c"] = f"{device}.{probe}"
        if kind == "heat_pump":
            boiler.values["cop"] = None
        if kind == "probes" or needs_meter:
            boiler.values[POWER] = None
        yield boiler


def _claim_name(stem: str, taken: set[str]) -> str:
    names = (stem, *(f"{stem}_{number}" for number in range(2, len(taken) + 2)))
    taken.add(name := next(name for name in names if name not in taken))
    return name


def toml_value(value: object) -> str:
    """Return a value as TOML. Whatever a text holds, it stays one string."""
    if isinstance(value, str):
        escaped = re.sub(r'["\\]', r"\\\g<0>", value)
        return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return str(value).lower()


def format_config(results: list[ScanResult], *, has_key: bool) -> str:
    """Return the text to paste. An asset that lacks a setting is commented out."""
    blocks, devices, assets = [], set[str](), set[str]()
    for result in results:
        if (match := result.match) is None:
            blocks.append([f"# {printable(unrecognised(result))}; docs/devices.md helps."])
            continue
        device = propose_device(result, match, devices)
        blocks.append(_lines(device))
        if match.profile.protocol == "dlms" and (has_key or result.note):
            blocks[-1].append('key_file = "meter.key"  # write the key into this file')
        if may_measure_grid(match) and "grid" not in assets:
            grid = propose_asset("grid", device.name, assets)
            blocks.append(["# If this meter sits at the grid connection:", *_lines(grid)])
        blocks += map(_lines, propose_loads(device.name, match, assets))
    return "\n\n".join(map("\n".join, blocks))


def unrecognised(result: ScanResult) -> str:
    return f"Unit {result.unit} at {describe(result.link)} answers, but fits no profile"


def _lines(table: Table) -> list[str]:
    lines = [*(f"# {each}" for each in table.comments), f"[{table.path}]"]
    for key, value in table.values.items():
        blank = FROM_METER if key == POWER else f"{key} ="
        lines.append(blank if value is None else f"{key} = {toml_value(value)}")
    if not table.missing:
        return lines + [f"# {FROM_METER}"] * table.wants_meter
    has_plate = table.missing != [POWER]
    title = "Complete this from the rating plate:" if has_plate else "Once it has a meter:"
    return [f"# {line}" for line in (title, *lines)]
