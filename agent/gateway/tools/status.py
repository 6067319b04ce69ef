"""Gets the status report: from the running agent, or else from the file that it last wrote."""

import shlex

import msgspec

from agent import __version__
from agent.common.contract.site import Problem
from agent.common.errors import UserError
from agent.gateway.config.file import ConfigFile, service_data_dir
from agent.gateway.control.channel import NoAnswer, StatusRequest, ask
from agent.gateway.control.report import Report, read_report
from agent.gateway.tools.findings import Finding

ANSWER_TIMEOUT_S = 3.0
HUNG = "it is running, but does not answer"


def running_report(config: ConfigFile) -> Report | None:
    """Return the running agent's own report, or None if there is no agent."""
    answer = ask(config.data_dir, StatusRequest(), ANSWER_TIMEOUT_S)
    return msgspec.json.decode(answer, type=Report) if answer else None


def add_findings(report: Report, findings: list[Finding]) -> None:
    """Add what `check` would say. Where the agent has a problem already, that one stands."""
    named = {problem.subject for problem in report.problems}
    for each in findings:
        if each.state == "note" or (each.state == "problem" and each.subject not in named):
            kept = report.notes if each.state == "note" else report.problems
            kept.append(Problem(each.subject, each.message, each.remedy or ""))
    if report.problems:
        report.state = "degraded"


def current_report(config: ConfigFile) -> Report:
    try:
        running = running_report(config)
    except NoAnswer:
        report = _last_known(config)
        report.state = "degraded"
        remedy = "restart it: sudo systemctl restart flexcast"
        report.problems.insert(0, Problem("agent", HUNG, remedy))
        return report
    if running:
        return running
    report = _last_known(config)
    report.problems.insert(0, _why_not_running(config))
    return report


def is_live(report: Report) -> bool:
    """Return whether a report comes from an agent that answers."""
    return report.state != "offline" and all(each.message != HUNG for each in report.problems)


def _last_known(config: ConfigFile) -> Report:
    """Return the report that the agent last wrote, marked as offline, or a blank one."""
    report = read_report(config.data_dir)
    if report is None:
        return Report("offline", __version__, [], config.site.id, config.site.timezone)
    report.state = "offline"
    # No agent is polling, so a saved "up" or "connected" may no longer be true.
    for part in (*report.devices.values(), report.broker, report.local_broker):
        if part and part.state not in ("down", "lost"):
            part.state = "unknown"
    return report


def _why_not_running(config: ConfigFile) -> Problem:
    # These are slow to import, and `status` needs them only here.
    from agent.gateway.config.setup import load_setup, load_weather
    from agent.gateway.store.schema import refuse_newer

    try:
        load_setup(config)
        load_weather(config)
        refuse_newer(config.data_dir)
    except UserError as fault:
        return Problem("agent", f"it cannot start: {fault.cause}", fault.remedy)
    remedy = f"start it with `flexcast run --config {shlex.quote(str(config.path))}`"
    if service_data_dir(config.path):
        remedy = (
            "start it with `sudo systemctl start flexcast`; "
            "if it stopped by itself, `journalctl -u flexcast` says why"
        )
    return Problem("agent", "it is not running", remedy)
