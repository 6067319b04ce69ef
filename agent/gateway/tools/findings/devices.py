"""Finds the faults of single devices: no answer, a wrong profile, or readings that nobody uses."""

from collections.abc import Iterator

from msgspec.structs import replace

from agent.common.errors import UserError
from agent.gateway.config.layout import Layout
from agent.gateway.tools.findings.finding import Finding
from drivers.codec import better_order, decode
from drivers.device import Device, FeedLink, Raw, Reading, SerialLink
from drivers.profile import Profile, load_profile, shipped_profiles

UNSTABLE_PORTS = ("/dev/ttyUSB", "/dev/ttyACM")
SOURCES = {"pv": "solar power", "battery": "a battery"}


def check_device(
    device: Device, outcome: Reading | UserError, model_code: Reading | UserError | None = None
) -> Iterator[Finding]:
    """Yield one finding. `model_code` is a reading by `Profile.of_model_codes`."""
    name, profile = device.name, device.profile
    if isinstance(outcome, UserError):
        yield Finding(name, "problem", outcome.cause, outcome.remedy)
    elif isinstance(device.link, FeedLink) and not outcome.values:
        from agent.gateway.runtime.feeds import NO_MESSAGE  # It loads the MQTT client.

        cause = f"within {device.timeout_s:g} s, {NO_MESSAGE[0]}"
        remedy = f"{NO_MESSAGE[1]}. If it reports rarely, check again while the agent runs"
        yield Finding(name, "problem", cause, remedy)
    elif isinstance(model_code, Reading) and (other := _other_model(profile, model_code.raw)):
        message = f"its model code is that of {other.name}, not of {profile.name}"
        yield Finding(name, "problem", message, f'set profile = "{other.name}" in [devices.{name}]')
    elif better := better_order(profile, outcome.raw):
        order, corrected = better
        point, value = next(iter(corrected.items()))
        now = outcome.values.get(point)
        shown = "has no value" if now is None else f"reads {now:.10g}"
        message = f"wrong word order: {point} {shown}, but {value:.10g} with its words swapped"
        yield Finding(name, "problem", message, f'set word_order = "{order}" in [devices.{name}]')
    elif outcome.note:
        yield Finding(name, "problem", *outcome.note)
    elif all(value is None for value in outcome.values.values()):
        yield Finding(name, "problem", "it answers, but gives no value", "check the profile")
    elif profile.kind == "meter" and profile.registers and _lacks_power(profile, outcome):
        message = f"it gives no power_kw, so {profile.name} seems to be the wrong profile"
        remedy = "compare the profile with its label; flexcast scan finds the right one"
        yield Finding(name, "problem", message, remedy)
    else:
        yield Finding(name, "ok", f"{profile.name} at {device.address} answers")


def _lacks_power(profile: Profile, reading: Reading) -> bool:
    return reading.values.get("power_kw", 0) is None and not profile.no_power


def _other_model(profile: Profile, raw: dict[str, Raw]) -> Profile | None:
    """Return the family whose code the device shows, if its registers differ from these."""
    shown = {(each.table, each.address): each.words for each in raw.values()}

    def fits(family: Profile) -> bool:
        codes = family.of_model_codes().registers.values()
        return any(decode(code, shown.get((code.table, code.start), [])) for code in codes)

    def registers(family: Profile) -> object:
        return {name: replace(point, sample=None) for name, point in family.registers.items()}

    if not shown or fits(profile):
        return None
    # A short code could be any other reading, so only a family of the same kind is believed.
    others = [
        p for p in map(load_profile, shipped_profiles()) if p.kind == profile.kind and fits(p)
    ]
    return others[0] if others and registers(profile) not in map(registers, others) else None


def unused_readings(
    layout: Layout, device: Device, outcome: Reading | UserError | None
) -> Iterator[Finding]:
    """Yield a note for a device that serves no asset, or else for its PV or battery."""
    name, kinds = device.name, {each.kind for each in layout.assets}
    if not any(wire.device == name for wire in layout.wires):
        remedy = f'name it in an asset with device = "{name}", or remove [devices.{name}]'
        yield Finding(name, "note", "no asset uses it", remedy)
    elif isinstance(outcome, Reading):
        for kind, words in SOURCES.items():
            # An inverter without a battery may well give 0 for it, but not a charge.
            sign = outcome.values.get("soc_pct") if kind == "battery" else True
            if sign and kind not in kinds and outcome.values.get(f"{kind}_power_kw") is not None:
                remedy = f'add [assets.{kind}] with kind = "{kind}" and device = "{name}"'
                yield Finding(name, "note", f"it reports {words}, which no asset uses", remedy)


def device_advice(device: Device) -> Iterator[Finding]:
    """Yield the notes that hold for a device whatever it reads."""
    name, profile = device.name, device.profile
    if isinstance(device.link, SerialLink) and device.link.path.startswith(UNSTABLE_PORTS):
        message = f"{device.link} may get another number when the adapter drops out"
        yield Finding(name, "note", message, "use its name in /dev/serial/by-id")
    if profile.caution:
        yield Finding(name, "note", f"{profile.name} needs a check by hand", profile.caution)
    if profile.modbus.one_client:
        message = "it serves one client only, so the agent can lock out its controller"
        remedy = "if another system uses it, put a Modbus proxy between"
        yield Finding(name, "note", message, remedy)
