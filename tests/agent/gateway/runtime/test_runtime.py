import logging
from collections import Counter
from functools import partial

import pytest

from agent.common import clock
from agent.common.errors import ConfigError
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.devices import Devices
from agent.gateway.runtime.rate_limit import RepeatFilter
from agent.gateway.runtime.schedule import SPREAD_S, ForecastSchedule, delay_s
from agent.gateway.runtime.timekeeping import is_misdated
from tests.support.controlled import notice
from tests.support.sites import MONDAY, PUMP, site, write_config


@pytest.mark.parametrize(
    ("later_days", "end_days", "has_earlier", "verdict"),
    [
        (9000, 9001, True, True),  # a leap into the future, corrected
        (9000, 9001, False, True),  # a first start under a wrong date
        (0, 300, True, False),  # a clock that has fallen back into the history
        (100, 400, False, False),  # or to the date of the system's image
        (2000, 3000, False, False),
        (0.5, 0.6, True, False),  # waiting costs less than a day
    ],
)
def test_history_is_disowned_only_beyond_a_leap(later_days, end_days, has_earlier, verdict):
    later_s, end_s = (MONDAY + days * 86400 for days in (later_days, end_days))
    assert (
        is_misdated(MONDAY, later_s, end_s, has_earlier=has_earlier, synchronised=False) is verdict
    )


def test_repeated_lines_are_counted(caplog, monkeypatch):
    log, repeats = logging.getLogger("flexcast"), RepeatFilter()
    monkeypatch.setattr(log, "filters", [repeats])
    with caplog.at_level(logging.INFO, "flexcast"):
        for _ in range(500):
            log.warning("meter: silent")
        repeats.summarise(clock.monotonic() + 3600)
    assert caplog.messages == ["meter: silent", "499 more times: meter: silent"]


def test_a_fleet_spreads_evenly_over_the_seconds_after_the_stroke():
    counts = Counter(delay_s(f"home-{number}") for number in range(10_000))
    assert set(counts) == set(range(SPREAD_S + 1))
    assert max(counts.values()) < 1.3 * 10_000 / SPREAD_S


def test_offers_go_out_at_the_start_at_the_sites_own_second_and_on_a_notice(tmp_path):
    pipeline, schedule = Pipeline(site(tmp_path, PUMP), MONDAY), ForecastSchedule(metered=False)
    issued = []
    for second in range(100, 1900):
        if second in (1000, 1100):
            pipeline.notify(MONDAY + second, notice(MONDAY + 3600, MONDAY + 7200, asset="pump"))
        issued += [second] * bool(schedule.due(pipeline, second, MONDAY + second))
    assert delay_s("home-17") == 6
    assert issued == [100, 906, 1000, 1806]


INVERTER = '[devices.inverter]\nprofile = "sma-hybrid"\nhost = "127.0.0.1"\n'
ON_INVERTER = '[assets.{0}]\nkind = "{0}"\ndevice = "inverter"\n'


@pytest.mark.parametrize(
    ("kinds", "last_kw", "hour", "is_problem"),
    [
        (["pv"], 0.01, 20, False),
        (["pv"], 0.01, 11, True),
        (["pv"], 3.0, 15, True),
        (["pv"], None, 20, True),  # It has never answered.
        (["pv", "grid"], 0.01, 20, True),
    ],
)
def test_a_silent_inverter_is_no_problem_while_it_sleeps(
    tmp_path, kinds, last_kw, hour, is_problem
):
    config = write_config(tmp_path, INVERTER, *map(ON_INVERTER.format, kinds))
    setup, wall_s = load_setup(read_config(config)), MONDAY + 3600 * hour
    pipeline = Pipeline(setup.site, wall_s - 600)
    pipeline.observe(wall_s - 600, {"pv.power_kw": last_kw}, 60)
    is_asleep = partial(pipeline.is_asleep, now_s=wall_s)
    problems = Devices(setup, pipeline.observe).problems(clock.monotonic() + 600, is_asleep)
    assert [each.subject for each in problems] == ["inverter"] * is_problem


def test_a_battery_needs_the_ratings_that_its_device_does_not_tell(tmp_path):
    config = write_config(tmp_path, INVERTER, ON_INVERTER.format("battery"))
    with pytest.raises(ConfigError, match="capacity_kwh is missing, and its device does not tell"):
        load_setup(read_config(config))
