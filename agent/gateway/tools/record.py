"""Reads and records the devices of a site's configuration, for `read` and `diag`."""

from dataclasses import replace

from agent.common.errors import ConfigError, UserError
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.setup import Setup
from agent.gateway.tools.check import read_all
from drivers.device import Reading
from drivers.recording import format_recording
from drivers.settings import suggest


def read_configured(config: ConfigFile, setup: Setup, name: str) -> Reading:
    if name not in setup.devices:
        raise ConfigError(f"{config.path} has no device {name}", suggest(name, setup.devices))
    outcome = read_all(config, replace(setup, devices={name: setup.devices[name]}))[name]
    if isinstance(outcome, UserError):
        raise outcome
    return outcome


def record_configured(
    config: ConfigFile, setup: Setup, name: str, outcome: Reading | UserError
) -> str:
    """Return the recording of a device's reading, or raise the fault that came in its place."""
    if isinstance(outcome, UserError):
        raise outcome
    topics = next((feed.points for feed in setup.feeds if feed.device.name == name), {})
    settings = config.tables.devices[name]
    return format_recording(setup.devices[name], outcome, settings, config.folder, topics)
