"""Writes docs/devices.md from the profiles: `python -m drivers.manual > docs/devices.md`."""

from collections.abc import Iterator

from drivers.profile import Kind, Profile, load_profile, shipped_profiles

HEADINGS: dict[Kind, str] = {
    "heater": "Water heaters",
    "heat_pump": "Heat pumps",
    "meter": "Meters",
    "inverter": "Inverters and batteries",
    "wallbox": "Wallboxes",
    "probes": "Probes",
    "other": "Anything else",
}
INTRODUCTION = """\
# Devices

<!-- Generated from drivers/profiles: python -m drivers.manual > docs/devices.md -->

| Profile | Family | Gives | Sources of its map |
| --- | --- | --- | --- |
{rows}

**No profile has been tried on hardware.** They follow published register maps and protocols.
With "several", at least two independent sources agree on the main values. With "partly one", some
of those rest on one source. Compare such values with the device's display.
The agent only ever reads.

[Commission a gateway](commissioning.md) shows how to find and check a device,
[connections](connections.md) the keys of a `[devices.NAME]` table,
and [profiles](profiles.md) what the points mean and how to write your own.

**LG Therma V is left out on purpose.** On some units the heating halts with error CH 03 when
polling stops for five minutes, and only cutting the power clears it. An agent that is stopped
must not leave a home cold, so fit a meter instead. For the same reason `scan` does not ask LG's
default unit, 33, unless `--units` names that number."""
# What the table calls the points that a reader looks for.
SUMMARY = {
    "power": ("power_kw",),
    "counter": ("energy_kwh", "import_kwh"),
    "heat": ("heat_kw",),
    "tank": ("tank_1_c",),
    "outdoor": ("outdoor_c",),
    "room": ("indoor_c",),
    "PV": ("pv_power_kw",),
    "grid": ("grid_power_kw",),
    "battery": ("battery_power_kw",),
    "capacity": ("capacity_kwh",),
    "limits": ("max_charge_kw", "reserve_pct"),
    "states": ("hot_water", "backup_heater", "defrost", "legionella", "blocked", "plugged"),
}
ONE_CLIENT = (
    "**It serves one client only.** The agent keeps its connection, so it can lock out the "
    "device's controller, or be locked out by it. Put a Modbus proxy between if both need it."
)
LINKS = {"1-wire": "`probes`", "mqtt": "`points`, each with a topic"}


def page() -> str:
    profiles = [load_profile(name) for name in shipped_profiles()]
    profiles.sort(key=lambda each: list(HEADINGS).index(each.kind))
    parts = [INTRODUCTION.format(rows="\n".join(map(_row, profiles)))]
    for kind, heading in HEADINGS.items():
        parts.append(f"## {heading}")
        parts += [part for each in profiles if each.kind == kind for part in _section(each)]
    return "\n\n".join(parts) + "\n"


def _row(profile: Profile) -> str:
    gives = [word for word, points in SUMMARY.items() if {*points} & {*profile.points}]
    if profile.no_power:
        gives = [word for word in gives if word != "power"]
        gives.insert(0, "**no usable power**" if _lacks_power(profile) else "power on some models")
    link = f"[`{profile.name}`](#{profile.name})"
    cells = (", ".join(gives), profile.sources) if gives else ("what you list", "it has none")
    return f"| {link} | {profile.description} | {' | '.join(cells)} |"


def _section(profile: Profile) -> Iterator[str]:
    yield f"### `{profile.name}`"
    yield f"{profile.description}."
    facts = {
        "Enable": profile.enable,
        "Connection": _connection(profile),
        "Gives": ", ".join(f"`{name}`" for name in profile.points),
        "Needs a meter" + " on some models" * (not _lacks_power(profile)): _sentence(
            profile.no_power
        ),
        "Verify": profile.caution,
        "Notes": profile.notes,
    }
    yield "\n".join(f"- {title}: {' '.join(text.split())}" for title, text in facts.items() if text)
    if profile.modbus.one_client:
        yield ONE_CLIENT


def _lacks_power(profile: Profile) -> bool:
    return profile.coarse_power or "power_kw" not in profile.points


def _sentence(clause: str) -> str:
    return clause and f"{clause[0].upper()}{clause[1:]}."


def _connection(profile: Profile) -> str:
    if profile.topics:
        return f"`broker`, and `base_topic` unless it is `{profile.mqtt.base_topic}`"
    if not profile.is_modbus:
        return LINKS.get(profile.protocol, "`serial`; the line settings are found by trying")
    usual = profile.modbus
    return (
        f"Modbus unit {usual.unit}, every {usual.period_s:g} s; by default port {usual.port}, "
        f"or {usual.baud} baud 8{usual.parity}{usual.stop_bits}"
    )


if __name__ == "__main__":
    print(page(), end="")
