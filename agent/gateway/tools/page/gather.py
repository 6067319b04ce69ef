"""Reads what the status page shows from the store and the running agent."""

import time
from contextlib import suppress

import msgspec
import numpy as np
from msgspec.structs import replace

from agent.common.contract.site import Forecast, Problem
from agent.common.errors import UserError
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.place import find_zone
from agent.gateway.config.site import load_site
from agent.gateway.control.channel import OutlookRequest, ask
from agent.gateway.control.report import Report, subject_of
from agent.gateway.store.database import ESTIMATED
from agent.gateway.store.history import open_history
from agent.gateway.store.past_forecasts import PastForecast, read_past
from agent.gateway.tools.page.values import SiteView, Week, join_forecasts
from agent.gateway.tools.status import ANSWER_TIMEOUT_S
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_S

WEEK_S = 7 * DAY_S


def gather(config: ConfigFile, report: Report) -> SiteView:
    """Return the page's values. Support needs the page most when a part cannot be read."""
    assets, week = {}, Week(range(0), {})
    with suppress(UserError):  # The report names a wrong configuration.
        assets = load_site(config).assets
    try:
        week = _last_week(config, report.time.timestamp() if report.time else time.time())
    except UserError as fault:
        report = replace(
            report, problems=[*report.problems, Problem("store", fault.cause, fault.remedy)]
        )
    return SiteView(report, find_zone(report.timezone), assets, week, _outlook(config))


def _last_week(config: ConfigFile, now_s: float) -> Week:
    end_s = int(now_s - now_s % STEP_S)
    with open_history(config.data_dir) as history:
        start_s = min(max(end_s - WEEK_S, history.starts.start), end_s)
        starts, measured = range(start_s - start_s % HOUR_S, end_s, STEP_S), {}
        for name in history.names:
            values, origins = history.read(name, starts)
            measured[name] = np.where(origins == ESTIMATED, np.nan, values)
    return Week(starts, measured, join_forecasts(starts, read_past(config.data_dir)))


def _outlook(config: ConfigFile) -> dict[str, PastForecast]:
    """Return the running agent's forecasts. The report has only their means."""
    answer = None
    with suppress(UserError):  # The report names an agent that hangs.
        answer = ask(config.data_dir, OutlookRequest(), ANSWER_TIMEOUT_S)
    payloads = msgspec.json.decode(answer or b"{}", type=dict[str, msgspec.Raw])
    return {
        subject_of(topic): PastForecast.of(msgspec.json.decode(raw, type=Forecast), HORIZON_STEPS)
        for topic, raw in payloads.items()
        if topic.split("/")[3] == "forecast"
    }
