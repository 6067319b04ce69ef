"""The agent's loop, which owns pipeline, store and uplink. Other threads do the waiting."""

import gc
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from msgspec.structs import replace

from agent import __version__
from agent.common import clock, heap
from agent.common.contract.site import Problem
from agent.common.data_folder import lock_folder
from agent.common.errors import UserError
from agent.gateway.config.setup import Setup, WeatherSource
from agent.gateway.control.channel import (
    LEARNING_S,
    MOST_CALLERS,
    LayoutRequest,
    LearnRequest,
    OutlookRequest,
    Request,
    StatusRequest,
    serve_requests,
)
from agent.gateway.control.report import Report
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.devices import Devices
from agent.gateway.runtime.inbox import Inbox
from agent.gateway.runtime.rate_limit import RepeatFilter
from agent.gateway.runtime.recorder import Recorder
from agent.gateway.runtime.reporter import Reporter
from agent.gateway.runtime.schedule import ForecastSchedule
from agent.gateway.runtime.watchdog import Watchdog
from agent.gateway.uplink.link import Translator
from agent.gateway.uplink.uplink import Uplink

TICK_S = 1.0
FIRST_READINGS_S = 2.0  # The first offers wait this long for readings.
STALLED_S = 60.0
STALLED = Problem("agent", "its loop has stood still for over a minute", "check the disk")

log = logging.getLogger("flexcast")


def run(setup: Setup, weather: WeatherSource | None, stopping: threading.Event) -> None:
    heap.share_one_arena()
    with lock_folder(setup.data_dir):
        agent = Agent(setup)
        with agent.running(weather):
            while not stopping.is_set():
                agent.devices.take(0 if agent.is_busy else TICK_S)
                agent.tick()


class Agent:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._repeats = RepeatFilter()
        self._watchdog = Watchdog()
        self._inbox = Inbox()
        self._inbox.holds_notices = True
        self._uplink = Uplink(setup, self._inbox.put, _translator(setup))
        self._schedule = ForecastSchedule(metered=self._uplink.metered)
        self._recorder = Recorder(setup, self._uplink)
        self.devices = Devices(setup, self._recorder.observe)
        self.is_busy = False  # Work is waiting, so the loop should not sleep.
        self._pipeline: Pipeline | None = None
        self._started = clock.monotonic()
        blank = Report("online", __version__, [], setup.site.id, setup.timezone)
        self._layout = setup.layout()
        self._reporter = Reporter(setup.data_dir, blank, self._started, clock.wall())
        self._threads: list[threading.Thread] = []
        # `import` commands wait here, first for a look at the store, then for the training.
        self._importers: deque[threading.Event] = deque(maxlen=MOST_CALLERS)
        self._in_training: deque[threading.Event] = deque(maxlen=MOST_CALLERS)

    @contextmanager
    def running(self, weather: WeatherSource | None) -> Iterator[None]:
        folder = self._setup.data_dir
        with ExitStack() as stack:
            log.addFilter(self._repeats)
            stack.callback(log.removeFilter, self._repeats)
            stack.callback(self._repeats.summarise, 0.0, is_last=True)
            self.devices.claim_ports()
            self._recorder.open(self._watchdog.keep_alive)
            # What restoring has left behind would otherwise add to the first forecast's peak.
            gc.collect()
            heap.release_free_memory()
            self._follow_pipeline()
            stack.callback(self._recorder.close)
            self._started = clock.monotonic()
            self._threads.append(stack.enter_context(serve_requests(folder, self._answer)))
            self.devices.start()
            stack.callback(self.devices.stop)
            self._uplink.start()
            if weather:
                from agent.gateway.uplink.open_meteo import fetch_thread

                self._threads.append(fetch_thread(weather, partial(self._inbox.put, "weather")))
                self._threads[-1].start()
            log.info("flexcast %s runs site %s in %s", __version__, self._setup.site.id, folder)
            try:
                yield
            except UserError:
                self._recorder.flush()
                raise
            self._watchdog.stopping()
            self._uplink.stop()
            self._recorder.flush()
            self._reporter.sign_off(clock.wall())

    def tick(self) -> None:
        """Run one turn of the loop: learn, store, publish, report and pulse the watchdog."""
        self._check_threads()
        now, wall_s, clock_problem = self._recorder.check_clock()
        outlook = []
        if clock_problem:
            self._recorder.abandon_signals(wall_s)
        importers = (
            [] if clock_problem else [self._importers.pop() for _ in range(len(self._importers))]
        )
        if not clock_problem and self._recorder.advance(
            now, wall_s, self._inbox, force_save=bool(importers)
        ):
            # A new schedule issues at once, with the models that have learnt the import.
            self._schedule = ForecastSchedule(metered=self._uplink.metered)
        self._in_training += importers
        is_training = not clock_problem and self._recorder.is_training
        pipeline = self._follow_pipeline()
        is_ready = self.devices.all_tried or now - self._started >= FIRST_READINGS_S
        if (
            is_ready
            and not clock_problem
            and (outlook := self._schedule.due(pipeline, now, wall_s))
        ):
            self._uplink.send(*outlook)
            self._reporter.show_outlook(outlook, pipeline)
        self._inbox.holds_notices &= not is_ready or bool(clock_problem)
        self.is_busy = is_training or (self._inbox.has_notices and not clock_problem)

        problems = self.devices.problems(now, partial(pipeline.is_asleep, now_s=wall_s)) + (
            [clock_problem] if clock_problem else pipeline.problems(wall_s)
        )
        problems += self._recorder.problems(now)
        problems += filter(None, [self._schedule.problem])
        opted_out = pipeline.opted_out(wall_s)
        self._uplink.announce(problems, opted_out, again=bool(outlook))
        if is_ready:
            self._uplink.release_measurements()
        self._reporter.update(
            now,
            wall_s,
            problems + self._uplink.problems(),
            devices=self.devices.reports(now, wall_s),
            opted_out=opted_out,
            inputs=self._inbox.reports(pipeline.inputs, wall_s),
            **self._uplink.reports(),
            **self._inbox.activation_reports(pipeline, wall_s),
        )
        while self._in_training and not (clock_problem or is_training):
            self._in_training.pop().set()
        self._repeats.summarise(now)
        self._watchdog.pulse(_status_line(self._reporter.report))

    def _follow_pipeline(self) -> Pipeline:
        """Return the pipeline. If it is a newly restored one, counters go on from its levels."""
        if (pipeline := self._recorder.pipeline) is not self._pipeline:
            self._pipeline = pipeline
            self.devices.resume_counters(pipeline.last_reading)
        return pipeline

    def _check_threads(self) -> None:
        parts = {
            "polling": self.devices.alive,
            "publishing": self._uplink.works,
            "a service": all(thread.is_alive() for thread in self._threads),
        }
        for name, works in parts.items():
            if not works:
                remedy = "start the agent again, and report the log above"
                raise UserError(f"{name} has died", remedy)

    def _answer(self, request: Request) -> object:
        """Answer a command's request. This runs in the request's own thread."""
        if isinstance(request, LearnRequest):
            self._importers.append(learnt := threading.Event())
            return learnt.wait(LEARNING_S)
        if isinstance(request, OutlookRequest):
            return self._uplink.outlook
        if isinstance(request, LayoutRequest):
            return self._layout, self.devices.last_readings()
        if not isinstance(request, StatusRequest):
            return self.devices.answer(request)
        report = self._reporter.report
        if report.time and time.monotonic() - self._watchdog.pulsed > STALLED_S:
            return replace(report, state="degraded", problems=[STALLED, *report.problems])
        return report


def _status_line(report: Report) -> str:
    subjects = ", ".join(dict.fromkeys(problem.subject for problem in report.problems))
    return f"degraded: {subjects}" if subjects else report.state


def _translator(setup: Setup) -> Translator | None:
    tables = filter(None, (setup.uplink, setup.local_uplink))
    if not any(each.home_assistant or each.s2 for each in tables):
        return None
    # Most sites do without the memory that this import takes.
    from agent.gateway.integrations.translator import integration_messages

    return partial(integration_messages, setup)
