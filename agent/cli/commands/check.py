"""`flexcast check` tries a site's configuration, devices and broker."""

from contextlib import suppress
from pathlib import Path

import click

from agent.cli.common import config_option, json_option, print_json
from agent.common.errors import ConfigError, UserError
from agent.common.terminal import printable, say
from agent.common.units import list_values
from agent.gateway.config.file import ConfigFile, read_config
from agent.gateway.config.setup import load_setup, load_weather
from agent.gateway.control.report import Report
from agent.gateway.tools.check import check_site
from agent.gateway.tools.findings import Finding
from agent.gateway.tools.status import running_report
from drivers.device import Reading, Values

COLOURS = {"ok": "green", "note": "yellow", "problem": "red"}


@click.command("check")
@config_option
@json_option
def command(config_path: Path, as_json: bool) -> int:
    """Try the configuration, devices and broker, and name faults.

    Exits with 0 if there is no problem, 1 if there is one, 78 if the configuration is wrong.
    """
    return run_check(config_path, as_json=as_json)


def run_check(config_path: Path, *, as_json: bool) -> int:
    try:
        config = read_config(config_path)
        setup = load_setup(config)
        load_weather(config)
    except ConfigError as fault:
        if as_json:
            _print_json([Finding("configuration", "problem", fault.cause, fault.remedy)], {})
        raise
    if not as_json:
        say(f"Reading {', '.join(setup.devices)}")
    findings, outcomes = check_site(config, setup, _agent(config))
    values = {name: each.values for name, each in outcomes.items() if isinstance(each, Reading)}
    (_print_json if as_json else _print_text)(findings, values)
    return int(any(finding.state == "problem" for finding in findings))


def _agent(config: ConfigFile) -> Report | None:
    with suppress(UserError):  # Reading the devices meets the same fault, and names it.
        return running_report(config)
    return None


def _print_json(findings: list[Finding], values: dict[str, Values]) -> None:
    is_ok = all(finding.state != "problem" for finding in findings)
    print_json({"ok": is_ok, "findings": findings, "devices": values})


def _print_text(findings: list[Finding], values: dict[str, Values]) -> None:
    unshown = dict(values)
    for finding in findings:
        state = click.style(f"{finding.state:8}", fg=COLOURS[finding.state])
        click.echo(f"{state} {finding.subject}: {printable(finding.message)}")
        if shown := list_values(unshown.pop(finding.subject, {})):
            click.echo(f"{'':8} {shown}")
        if finding.remedy:
            click.echo(f"{'':8} To do: {printable(finding.remedy)}")
