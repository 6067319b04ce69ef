"""Reads DS18B20 temperature probes through the Linux kernel's 1-Wire files."""

import re
from pathlib import Path

from drivers.device import Device, ProbeLink, Reading
from drivers.errors import DeviceError

FOLDER = Path("/sys/bus/w1/devices")
THERMOMETER = re.compile(r"(10|22|28|3b|42)-[0-9a-f]{12}")
REPORT = re.compile(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} YES\s.*t=(-?\d{1,6})\s*", re.DOTALL)
LONGEST_REPORT_BYTES = 256
POWER_ON_C = 85.0
LARGEST_JUMP_K = 5.0
NO_PROBE = "check the wiring and the 4.7 kΩ pull-up, and that 1-Wire is switched on"


def attached_probes() -> list[str]:
    return sorted(path.name for path in FOLDER.glob("*") if THERMOMETER.fullmatch(path.name))


def temperature_c(report: str, before_c: float | None) -> float | None:
    found = REPORT.fullmatch(report)
    if not found or not any(bytes.fromhex(found[1])):  # Nine zeros pass the CRC.
        return None
    value = int(found[2]) / 1000
    # A probe shows 85 °C after losing power. A tank can be that hot, but not all of a sudden.
    if value == POWER_ON_C and (before_c is None or abs(value - before_c) > LARGEST_JUMP_K):
        return None
    return value if -55 <= value <= 125 else None


class Probes:
    def __init__(self, link: ProbeLink) -> None:
        self._folders = link.folders
        self._last_c: dict[str, float] = {}
        self._reports: dict[str, bytes] = {}

    def open(self, timeout_s: float) -> None:
        """Do nothing, because each read opens its own file."""

    def close(self) -> None:
        """Do nothing, because each read closes its own file."""

    def read(self, device: Device) -> Reading:
        values = dict(zip(device.profile.points, map(self._read, self._folders), strict=True))
        if all(value is None for value in values.values()):
            raise DeviceError("no 1-Wire probe gives a temperature", NO_PROBE)
        reports = (self._reports[folder] for folder in self._folders)
        return Reading(values, replies=dict(zip(values, reports, strict=True)))

    def _read(self, folder: str) -> float | None:
        for _ in ("first try", "second try"):  # A bad CRC is routine on a long cable.
            try:
                with Path(folder, "w1_slave").open("rb") as file:
                    self._reports[folder] = file.read(LONGEST_REPORT_BYTES)
            except OSError:
                self._reports[folder] = b""
                return None
            report = self._reports[folder].decode("ascii", "replace")
            if (value := temperature_c(report, self._last_c.get(folder))) is not None:
                self._last_c[folder] = value
                return value
        return None
