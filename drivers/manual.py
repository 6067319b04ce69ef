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

**No profile has been tried on hardware.** They follow published register maps and protocols.
The agent only ever reads.

[Commissioning](commissioning.md) shows how to find and check a device,
[connections](connections.md) the keys of a `[devices.NAME]` table,
and [profiles](profiles.md) how to write your own."""
ONE_CLIENT = (
    "**It serves one client only.** The agent keeps its connection, so it can lock out the "
    "device's controller, or be locked out by it. Put a Modbus proxy between if both need it."
)
LINKS = {"1-wire": "`probes`", "mqtt": "`points`, each with a topic"}


def page() -> str:
    profiles = [load_profile(name) for name in shipped_profiles()]
    parts = [INTRODUCTION]
    for kind, heading in HEADINGS.items():
        parts.append(f"## {heading}")
        parts += [part for each in profiles if each.kind == kind for part in _section(each)]
    return "\n\n".join(parts) + "\n"


def _section(profile: Profile) -> Iterator[str]:
    yield f"### `{profile.name}`"
    yield f"{profile.description}. Not tried on hardware."
    facts = {
        "Enable": profile.enable,
        "Connection": _connection(profile),
        "Gives": ", ".join(f"`{name}`" for name in profile.points),
        "Notes": profile.notes,
    }
    yield "\n".join(f"- {title}: {' '.join(text.split())}" for title, text in facts.items() if text)
    if profile.modbus.one_client:
        yield ONE_CLIENT


def _connection(profile: Profile) -> str:
    if not profile.is_modbus:
        return LINKS.get(profile.protocol, "`serial`; the line settings are found by trying")
    usual = profile.modbus
    return (
        f"Modbus unit {usual.unit}, every {usual.period_s:g} s; by default port {usual.port}, "
        f"or {usual.baud} baud 8{usual.parity}{usual.stop_bits}"
    )


if __name__ == "__main__":
    print(page(), end="")
