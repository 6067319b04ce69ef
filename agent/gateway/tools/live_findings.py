"""Finds for `status` what `check` would find, while only the running agent talks to devices.

It takes the site's layout from the agent, since loading the assets would treble the time.
"""

from collections.abc import Iterable
from contextlib import suppress

import msgspec

from agent.common.errors import ConfigError, UserError
from agent.gateway.config.devices import load_devices
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.layout import Layout
from agent.gateway.control.channel import LayoutRequest, ReadRequest, ask, read_through_agent
from agent.gateway.control.report import Report
from agent.gateway.tools.findings import OUTDATED, Finding, judge, with_model_code
from drivers.device import Reading

TIMEOUT_S = 3.0


def ask_layout(config: ConfigFile) -> tuple[Layout, dict[str, Reading]] | None:
    """Return the running agent's layout, and the last reading of each device that is up."""
    answer = None
    with suppress(UserError):  # Its report says so if it hangs.
        answer = ask(config.data_dir, LayoutRequest(), TIMEOUT_S)
    return msgspec.json.decode(answer, type=tuple[Layout, dict[str, Reading]]) if answer else None


def live_findings(config: ConfigFile, report: Report) -> list[Finding]:
    if not (told := ask_layout(config)):
        return []
    layout, readings = told
    try:
        if layout.checksum != config.checksum:  # The agent's readings are not those of this file.
            from agent.gateway.config.setup import load_setup, load_weather

            load_setup(config)
            load_weather(config)
            return [OUTDATED]
        devices = load_devices(config)
    except ConfigError as fault:
        message = f"the agent could not start again: {fault.cause}"
        return [Finding("configuration", "problem", message, fault.remedy)]
    codes = _read(config, with_model_code(devices, readings), model_codes=True)
    found = judge(layout, devices, readings, codes, agent_runs=True)
    if any(each.state == "problem" for each in found):
        # Powers that were polled seconds apart may only seem not to add up.
        readings |= _read(config, [name for name in readings if devices[name].profile.is_modbus])
        found = judge(layout, devices, readings, codes, agent_runs=True)
    # The agent gives a device its first minute before it calls this a problem.
    return [
        Finding(name, "note", f"no reply yet: {device.error}", device.remedy)
        for name, device in report.devices.items()
        if device.state == "waiting" and device.error
    ] + found


def _read(
    config: ConfigFile, names: Iterable[str], *, model_codes: bool = False
) -> dict[str, Reading]:
    readings = {}
    for name in names:
        request = ReadRequest(config.tables.devices[name], str(config.folder), name, model_codes)
        with suppress(UserError):
            if reading := read_through_agent(config.data_dir, request, TIMEOUT_S):
                readings[name] = reading
    return readings
