"""Writes the configuration to paste for the devices that a scan has found."""

import json
from collections.abc import Iterator
from pathlib import Path

from drivers.device import SerialLink
from drivers.profile import Kind
from drivers.recognition import Match
from drivers.scan import ScanResult, describe

STABLE_NAMES = Path("/dev/serial/by-id")
NAMES: dict[Kind, str] = {"heat_pump": "pump", "other": "device"}
FROM_METER = 'points.power_kw = "METER.power_kw"'

Settings = dict[str, str | int]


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


def format_config(results: list[ScanResult], *, has_key: bool) -> str:
    blocks, devices, assets = [], set[str](), set[str]()
    for result in results:
        if (match := result.match) is None:
            where = f"Unit {result.unit} at {describe(result.link)}"
            blocks.append([f"# {where} answers, but fits no profile; docs/devices.md helps."])
            continue
        profile = match.profile
        name = _claim_name(NAMES.get(profile.kind, profile.kind), devices)
        lines = [f"# {'' if match.is_certain else 'Probably: '}{profile.description}"]
        if match.alike:
            lines.append(f"# Check its label: it also fits {', '.join(match.alike)}.")
        if profile.modbus.one_client:
            lines.append("# It serves one client only: the agent can lock out its controller.")
        lines += [f"# Note: {note}" for note in notes(result)]
        lines.append(f"[devices.{name}]")
        lines += [
            f"{key} = {json.dumps(value, ensure_ascii=False)}"
            for key, value in device_settings(result).items()
        ]
        if profile.protocol == "dlms" and (has_key or result.note):
            lines.append('key_file = "meter.key"  # write the key into this file')
        blocks += [lines, *_assets(name, match, assets)]
    return "\n\n".join(map("\n".join, blocks))


def _assets(device: str, match: Match, taken: set[str]) -> Iterator[list[str]]:
    kind, values = match.profile.kind, match.values
    needs_meter = match.profile.meter_advice(values) is not None
    has = {name for name, value in values.items() if value is not None}

    def table(asset: str, *more: str) -> list[str]:
        heading = f"[assets.{_claim_name(asset, taken)}]"
        return [heading, f'kind = "{asset}"', f'device = "{device}"', *more]

    def comment_out(lines: list[str]) -> list[str]:
        return [f"# {line}" for line in ("Complete this from the rating plate:", *lines)]

    if (kind == "meter" or "grid_power_kw" in has) and "grid" not in taken:
        yield ["# If this meter sits at the grid connection:", *table("grid")]
    if kind == "heat_pump" and needs_meter and not has & {"power_kw", "energy_kwh"}:
        yield [f"# {line}" for line in ("Once it has a meter:", *table(kind, FROM_METER))]
    elif kind == "heat_pump" and needs_meter:
        yield table(kind, f"# {FROM_METER}")
    elif kind in ("heat_pump", "wallbox"):
        yield table("ev" if kind == "wallbox" else kind)
    if "pv_power_kw" in has:
        yield table("pv")
    if "battery_power_kw" in has:
        # What the device tells is left to it. A limit of 0 only means that it is held or full.
        unknown = ["capacity_kwh ="] * (not values.get("capacity_kwh"))
        unknown += ["max_kw ="] * (not has & {"max_charge_kw", "max_discharge_kw"})
        yield comment_out(table("battery", *unknown)) if unknown else table("battery")
    probes = sum(name.startswith("tank_") for name in has)
    if probes or kind == "heater":
        count = max(probes, 1)
        heights = [round((number + 0.5) / count, 2) for number in range(count)]
        more = ["volume_l =", "heater_kw =", "setpoint_c =", f"sensor_heights = {heights}"]
        if not probes:
            more.append(f'points.tank_1_c = "{device}.heater_c"')
        if kind == "heat_pump":
            more.append("cop =")
        if kind == "probes" or needs_meter:
            more.append(FROM_METER)
        yield comment_out(table("boiler", *more))


def _claim_name(stem: str, taken: set[str]) -> str:
    names = (stem, *(f"{stem}_{number}" for number in range(2, len(taken) + 2)))
    taken.add(name := next(name for name in names if name not in taken))
    return name
