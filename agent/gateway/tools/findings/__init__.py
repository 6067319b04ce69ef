"""The one set of findings that `check` and `status` share. Readings go in, and nothing is read."""

from collections.abc import Mapping

from agent.common.errors import UserError
from agent.gateway.config.layout import Layout
from agent.gateway.tools.findings.assets import check_assets
from agent.gateway.tools.findings.devices import check_device, device_advice, unused_readings
from agent.gateway.tools.findings.finding import Finding
from drivers.device import Device, Reading

__all__ = ["OUTDATED", "Finding", "judge", "with_model_code"]

OUTDATED = Finding(
    *("configuration", "note", "it has changed since the agent started"),
    "restart the agent: sudo systemctl restart flexcast",
)


def with_model_code(
    devices: Mapping[str, Device], outcomes: Mapping[str, Reading | UserError]
) -> list[str]:
    """Return the devices that have answered, and whose family names its model."""
    answered = (name for name, each in outcomes.items() if isinstance(each, Reading))
    return [name for name in answered if devices[name].profile.of_model_codes().registers]


def judge(
    layout: Layout,
    devices: Mapping[str, Device],
    outcomes: Mapping[str, Reading | UserError],
    model_codes: Mapping[str, Reading | UserError],
    *,
    agent_runs: bool = False,
) -> list[Finding]:
    """Return what one reading of the devices says of the installation.

    An agent that runs knows when an inverter may sleep, so that is then left to it.
    """
    found: list[Finding] = []
    for name, device in devices.items():
        if name in outcomes:
            found += check_device(device, outcomes[name], model_codes.get(name))
        found += unused_readings(layout, device, outcomes.get(name))
    found += check_assets(layout, devices, outcomes, agent_runs=agent_runs)
    found += (each for device in devices.values() for each in device_advice(device))
    if not layout.has_broker:
        remedy = "add one with flexcast init --broker URL"
        found.append(Finding("broker", "note", "there is none, so nothing is published", remedy))
    return found
