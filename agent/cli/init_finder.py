"""Scans each place that `init` is given, and says what it has found there."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from agent.cli.scanning import HeldByAgent, Search, nothing_answers
from agent.common.errors import ConfigError, DeviceError
from agent.common.terminal import say, tell
from agent.gateway.tools.init.draft import Draft
from agent.gateway.tools.proposal import unrecognised
from drivers.scan import ScanResult, describe


@dataclass(frozen=True)
class DeviceFinder:
    """Scans a place, and adds its devices to the draft."""

    draft: Draft
    search: Search

    def either(self, text: str) -> None:
        (self.serial if text.startswith(("/", "./")) else self.host)(text)

    def host(self, text: str) -> None:
        self._add(text, lambda: self.search.host(*split_host(text)))

    def serial(self, path: str) -> None:
        self._add(path, lambda: self.search.serial(path))

    def _add(self, place: str, scan: Callable[[], list[ScanResult]]) -> None:
        try:
            results = scan()
        except HeldByAgent as fault:
            if not self.draft.old:
                raise
            say(f"Not scanned: {fault.cause}. To find more devices there, stop it first.")
            return
        if not results:
            raise nothing_answers(place)
        if not any(each.match or self.draft.known_as(each) for each in results):
            remedy = "docs/devices.md lists what is known, and docs/profiles.md how to add to it"
            raise DeviceError(unrecognised(results[0]), remedy)
        for result in results:
            if name := self.draft.known_as(result):
                tell(f"Found {name} again.")
            elif not result.match:
                tell(f"{unrecognised(result)}, and is left out.")
            else:
                device = self.draft.add_device(result, result.match, self.search.keys)
                what, *remarks = device.comments
                unit = "" if result.unit is None else f", unit {result.unit}"
                tell(f"Found {device.name}: {what.replace('Probably:', 'probably')}")
                # The power tells two meters of one family apart.
                power_kw = result.match.values.get("power_kw")
                power = "" if power_kw is None else f", now {power_kw:.2f} kW"
                for line in (f"at {describe(result.link)}{unit}{power}", *remarks):
                    tell(f"  {line}")


def split_host(text: str) -> tuple[str, int | None]:
    """Return the host and any port. An IPv6 address needs brackets only before a port."""
    found = re.fullmatch(r"\[([\w:.%]+)\](?::(\d{1,5}))?|([\w.-]+)(?::(\d{1,5}))?", text.strip())
    if not found and text.count(":") > 1 and re.fullmatch(r"[\w:.%]+", text):
        return text, None
    port = found and (found[2] or found[4])
    if not found or (port and not 0 < int(port) < 1 << 16):
        is_path = text.startswith("/")
        remedy = "give it with --serial" if is_path else "write it as 192.168.1.40 or meter:502"
        raise ConfigError(f"{text.rpartition('@')[2]} is not HOST[:PORT]", remedy)
    return found[1] or found[3], int(port) if port else None
