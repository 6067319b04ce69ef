"""Keeps the report up to date, logs what changes in it, and leaves it on the disk."""

import logging
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from msgspec.structs import replace

from agent.common import clock
from agent.common.contract.site import Forecast, Message, Problem, moment
from agent.common.data_folder import free_mb
from agent.gateway.control.report import (
    ControllerReport,
    Episode,
    Report,
    add_outlook,
    read_report,
    subject_of,
    write_report,
)
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.rate_limit import RateLimit
from agent.gateway.store.past_forecasts import keep_first
from forecasting.core.time import DAY_S, HOUR_S

UNCLEAN = Problem("agent", "it started after a power cut, a kill or a crash", "")
WRITES_AN_HOUR = 20
WRITE_EVERY_S = HOUR_S  # The file is read only after the agent has ended.
MOST_EPISODES = 20

log = logging.getLogger("flexcast")


class Reporter:
    def __init__(self, folder: Path, blank: Report, now: float, wall_s: float) -> None:
        last = read_report(folder)
        events = [UNCLEAN] if last and last.state != "offline" else []
        episodes = _update_history(last.history if last else [], events, moment(wall_s))
        self.report = replace(blank, history=_update_history(episodes, [], moment(wall_s)))
        self._folder = folder
        self._writes = RateLimit(WRITES_AN_HOUR, HOUR_S)
        self._written: object = None
        self._written_at = now

    def show_outlook(self, outlook: list[Message], pipeline: Pipeline) -> None:
        controllers = {
            asset: ControllerReport(mode.name, mode.description, round(float(mode.certainty), 2))
            for asset, mode in pipeline.control_modes().items()
        }
        forecasts = {
            subject_of(each.topic): each.payload
            for each in outlook
            if isinstance(each.payload, Forecast) and each.payload.unit == "kW"
        }
        start_s = next(iter(forecasts.values())).start.timestamp()
        day = int(start_s + pipeline.site.calendar.offset_s(start_s)) // DAY_S
        keep_first(self._folder, day, forecasts)
        report = add_outlook(self.report, outlook)
        self.report = replace(report, learnt=pipeline.learnt(), controllers=controllers)

    def update(self, now: float, wall_s: float, problems: list[Problem], **parts: object) -> None:
        before = self.report
        if problems != before.problems:
            _log_changes(before.problems, problems)
            parts["history"] = _update_history(before.history, problems, moment(wall_s))
        self.report = replace(
            before,
            state="degraded" if problems else "online",
            problems=problems,
            time=moment(wall_s),
            disk_free_mb=free_mb(self._folder),
            clock_synchronised=clock.synchronised(),
            **parts,
        )
        essentials = _essentials(self.report)
        is_old = now - self._written_at > WRITE_EVERY_S
        if is_old or (essentials != self._written and self._writes.take(now)):
            self._written, self._written_at = essentials, now
            self._write(self.report)

    def sign_off(self, wall_s: float) -> None:
        ended = _update_history(self.report.history, [], moment(wall_s))
        self._write(replace(self.report, state="offline", history=ended))

    def _write(self, report: Report) -> None:
        with suppress(OSError):  # The store reports a failing disk.
            write_report(self._folder, report)


def _update_history(
    history: list[Episode], problems: list[Problem], now: datetime
) -> list[Episode]:
    """Return the recent problems, each once and with its count, the newest first."""
    present = dict.fromkeys((problem.subject, problem.message) for problem in problems)
    episodes = {(each.subject, each.message): each for each in reversed(history)}
    for key, episode in episodes.items():
        if key not in present and not episode.ended:
            episodes[key] = replace(episode, ended=now)
    for key in present:
        if key not in episodes:
            episodes[key] = Episode(*key, first=now, last=now)
        elif episodes[key].ended:
            earlier = episodes.pop(key)
            episodes[key] = replace(earlier, last=now, ended=None, count=earlier.count + 1)
    return list(reversed(episodes.values()))[:MOST_EPISODES]


def _essentials(report: Report) -> object:
    """Return the parts whose change is worth a write to the SD card. A lost frame is not."""
    answered = [device.last_reply is not None for device in report.devices.values()]
    brokers = [each and each.state for each in (report.broker, report.local_broker)]
    qualities = [forecast.quality for forecast in report.forecasts.values()]
    activations = [(each.id, each.state) for each in report.activations]
    return report.problems, answered, brokers, report.opted_out, qualities, activations


def _log_changes(before: list[Problem], after: list[Problem]) -> None:
    for problem in after:
        if problem not in before:
            log.warning("%s: %s; %s", problem.subject, problem.message, problem.remedy)
    for subject in {each.subject for each in before} - {each.subject for each in after}:
        log.info("%s: well again", subject)
