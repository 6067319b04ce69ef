"""The running agent: one loop that owns the pipeline and the store. Threads do the waiting."""

import logging
import shutil
import threading
from contextlib import ExitStack, suppress
from functools import partial

from msgspec.structs import replace

from agent import __version__
from agent.config.setup import Setup
from agent.config.weather import WeatherSource
from agent.live import clock
from agent.live.control import Request, StatusRequest, answering
from agent.live.devices import Devices
from agent.live.inbox import Inbox
from agent.live.report import BrokerReport, Report, add_outlook, write_report
from agent.mqtt.publisher import Publisher
from agent.site.messages import STEP_S, Message, Problem, moment, status
from agent.site.pipeline import Pipeline
from agent.store.database import Store
from agent.store.folder import owning
from agent.store.keeper import Keeper
from drivers.errors import Fault

TICK_S = 1.0
FIRST_READINGS_S = 3.0  # how long the first offers wait for them
SAVE_EVERY_S, SAVE_INPUTS_AFTER_S = 300.0, 60.0
CLOCK_SLACK_S = 5.0

log = logging.getLogger("flexcast")


class Agent:
    def __init__(self, setup: Setup, weather: WeatherSource | None) -> None:
        self._setup = setup
        self._started = clock.monotonic()
        self._pipeline = Pipeline(setup.site, clock.wall())
        self._inbox = Inbox(self._pipeline.inputs)
        self._weather = weather
        self._publisher = (
            Publisher(setup.brokers, setup.site.id, self._inbox.put) if setup.brokers else None
        )
        self._devices = Devices(setup, self._pipeline.observe)
        self._report = Report("online", __version__, [], setup.site.id, setup.timezone)
        self._outlook_basis: object = None
        self._announced: list[Problem] | None = None
        self._saved = self._started
        self._inputs_unsaved = False
        self._disk_free_mb: int | None = None

    def run(self, stopping: threading.Event) -> None:
        folder = self._setup.data_dir
        with ExitStack() as stack:
            stack.enter_context(owning(folder))
            self._devices.claim_ports()
            store = Store(folder)
            stack.callback(store.close)
            stack.enter_context(answering(folder, self._answer))
            keeper = Keeper(store, self._pipeline)
            keeper.restore()
            self._devices.start()
            stack.callback(self._devices.stop)
            if self._publisher:
                self._publisher.start()
                stack.callback(self._publisher.stop)
            if self._weather:
                from agent.live.open_meteo import keep_fetching  # most sites do without its imports

                keep_fetching(self._weather, partial(self._inbox.put, "weather")).start()
            log.info("flexcast %s runs site %s in %s", __version__, self._setup.site.id, folder)
            while not stopping.is_set():
                self._devices.take(TICK_S)
                self._tick(keeper)
            keeper.save()
            self._leave_report()

    def _tick(self, keeper: Keeper) -> None:
        if not self._devices.alive or (self._publisher and not self._publisher.is_alive()):
            raise Fault("a part of the agent has died", "start it again, and report the log above")
        now, wall_s = clock.monotonic(), clock.wall()
        quarters = self._pipeline.advance(wall_s)
        self._inputs_unsaved |= self._inbox.hand_on(wall_s)
        patience_s = SAVE_INPUTS_AFTER_S if self._inputs_unsaved else SAVE_EVERY_S
        save_due = bool(quarters) or now - self._saved >= patience_s
        if save_due:
            keeper.save(quarters)
            self._saved, self._inputs_unsaved = now, False
        for quarter in quarters:
            self._send(self._pipeline.measurement(quarter))
        issued = self._issue_outlook(now, wall_s)

        problems = self._devices.problems(now) + self._pipeline.problems(wall_s)
        problems += filter(None, (keeper.problem, self._clock_problem(wall_s)))
        # A broker never hears of its own absence: by the time it does, that is over.
        if issued or problems != self._announced:
            self._send(status(self._setup.site.id, problems))
            self._announced = problems
        if self._publisher and (fault := self._publisher.fault):
            problems = [*problems, Problem("broker", fault.cause, fault.remedy)]

        before, self._report = self._report, self._build_report(now, wall_s, problems)
        _log_changes(before.problems, problems)
        if save_due or issued or _headline(before) != _headline(self._report):
            self._leave_report()

    def _issue_outlook(self, now: float, wall_s: float) -> bool:
        """At each quarter hour, and at once when an asset or an input goes stale or comes back."""
        inputs = {name for name, end_s in self._pipeline.inputs.reach(wall_s).items() if end_s}
        basis = (wall_s // STEP_S, self._pipeline.visible(wall_s), inputs)
        ready = self._devices.all_tried or now - self._started >= FIRST_READINGS_S
        if basis == self._outlook_basis or not ready or self._clock_problem(wall_s):
            return False
        outlook = self._pipeline.outlook(wall_s)
        for message in outlook:
            self._send(message)
        self._report = replace(add_outlook(self._report, outlook), learnt=self._pipeline.learnt())
        self._outlook_basis = basis
        with suppress(OSError):
            self._disk_free_mb = shutil.disk_usage(self._setup.data_dir).free // 1_000_000
        return True

    def _clock_problem(self, wall_s: float) -> Problem | None:
        if wall_s >= self._pipeline.open_s - CLOCK_SLACK_S:
            return None
        until = moment(self._pipeline.open_s)
        message = (
            f"the clock is behind the stored history, which reaches {until:%Y-%m-%d %H:%M} UTC"
        )
        return Problem("clock", message, "set the time; nothing is learnt or forecast until then")

    def _send(self, message: Message) -> None:
        if self._publisher:
            self._publisher.send(message)

    def _build_report(self, now: float, wall_s: float, problems: list[Problem]) -> Report:
        broker = None
        if link := self._publisher:
            broker = BrokerReport(
                "connected" if link.connected else "lost" if link.fault else "connecting",
                str(link.broker),
                len(link.outbox),
            )
        return replace(
            self._report,
            state="degraded" if problems else "online",
            problems=problems,
            time=moment(wall_s),
            devices=self._devices.reports(now, wall_s),
            broker=broker,
            inputs=self._inbox.reports(wall_s),
            disk_free_mb=self._disk_free_mb,
        )

    def _leave_report(self) -> None:
        with suppress(OSError):  # a failing disk is reported by the store
            write_report(self._setup.data_dir, self._report)

    def _answer(self, request: Request) -> object:
        """Runs in a caller's thread."""
        return self._report if isinstance(request, StatusRequest) else self._devices.answer(request)


def _headline(report: Report) -> object:
    """What is worth a write to the card when it changes. A lost frame is not."""
    answered = [device.last_reply is not None for device in report.devices.values()]
    return report.problems, answered, report.broker and report.broker.state


def _log_changes(before: list[Problem], after: list[Problem]) -> None:
    for problem in after:
        if problem not in before:
            log.warning("%s: %s; %s", problem.subject, problem.message, problem.remedy)
    for subject in {each.subject for each in before} - {each.subject for each in after}:
        log.info("%s: well again", subject)
