"""Reads any device through one interface, whatever its protocol."""

from contextlib import closing
from typing import Protocol

from drivers.device import Device, FeedLink, ProbeLink, Reading
from drivers.errors import DeviceError

COUNTERPARTS = {"import_kwh": "export_kwh", "export_kwh": "import_kwh"}


class Reader(Protocol):
    """Reads over one link. Every failure is a DeviceError, after which it can be used again."""

    def open(self, timeout_s: float) -> None: ...

    def read(self, device: Device) -> Reading: ...

    def close(self) -> None: ...


def reader_for(device: Device) -> Reader:
    """Return a reader for the device. Only its driver is imported, to save memory."""
    if isinstance(device.link, ProbeLink):
        from drivers.onewire import Probes

        return Probes(device.link)
    if isinstance(device.link, FeedLink):
        cause = f"{device.profile.name} reports over MQTT, and cannot be asked"
        raise DeviceError(cause, "add it to the configuration, and name it with --device")
    if device.profile.is_modbus:
        from drivers.modbus.bus import Bus

        return Bus(device.link)
    from drivers.meters.port import Meter

    return Meter(device)


def read(reader: Reader, device: Device) -> Reading:
    return correct_direction(device, reader.read(device))


def correct_direction(device: Device, reading: Reading) -> Reading:
    if device.reversed:
        values = reading.values
        # On an inverter, the reversed clamp is the grid meter's, so its own power keeps its sign.
        has_meter = "grid_power_kw" in values and values.get("power_kw") != values["grid_power_kw"]
        for name in ("grid_power_kw",) if has_meter else ("grid_power_kw", "power_kw"):
            if power_kw := values.get(name):
                values[name] = -power_kw
        if COUNTERPARTS.keys() <= {*device.profile.points}:
            reading.values = {COUNTERPARTS.get(name, name): each for name, each in values.items()}
    return reading


def read_device(device: Device) -> Reading:
    with closing(reader_for(device)) as reader:
        return read(reader, device)
