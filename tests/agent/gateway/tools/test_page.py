"""The page of `status --report`, and the past forecasts that it compares with."""

import re
from contextlib import closing
from datetime import UTC

import numpy as np
from click.testing import CliRunner

from agent.cli import cli
from agent.common.contract.site import Forecast, Problem, moment
from agent.gateway.control.report import write_report
from agent.gateway.store.database import Row, Store
from agent.gateway.store.past_forecasts import PastForecast, keep_first, read_past
from agent.gateway.tools.page.sections import status_page
from agent.gateway.tools.page.values import SiteView, Week, join_forecasts
from tests.support.reports import SIX_ASSETS, busy_report
from tests.support.sites import BOILER, GRID, MONDAY, write_config

DAY = 86400


def forecast(start_s, kw):
    start, bands = moment(start_s), {"q05": [kw - 1] * 192, "q95": [kw + 1] * 192}
    return Forecast(start, start, start, 900, "good", "kW", "rls", [kw] * 192, bands)


def report_page(config):
    path = config.with_name("week.html")
    result = CliRunner().invoke(cli, ["status", "--config", str(config), "--report", str(path)])
    assert result.exit_code == 2, result.output
    return path.read_text()


def words(page):
    return " ".join(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.DOTALL).split())


def test_each_days_first_forecast_is_kept_for_eight_days(tmp_path):
    for day in range(100, 112):
        for kw in (day, 0):
            keep_first(tmp_path, day, {"grid.power_kw": forecast(day * DAY, kw)})
    max((tmp_path / "forecasts").iterdir()).write_bytes(b"\xff{")
    assert [each.mean[0] for _, each in read_past(tmp_path)] == list(range(104, 111))


def test_a_later_forecast_replaces_an_earlier_one_only_from_its_start():
    past = [("a", PastForecast(s, *[[kw] * 4] * 3)) for s, kw in ((-1800, 1), (900, 2))]
    joined = join_forecasts(range(0, 5400, 900), past)["a"][0]
    np.testing.assert_array_equal(joined, [1, 2, 2, 2, 2, np.nan])


def test_the_page_of_a_stopped_agent_comes_from_its_folder(tmp_path):
    config, folder = write_config(tmp_path, GRID, BOILER), tmp_path / "data"
    assert "Nothing has been measured yet" in report_page(config)
    folder.mkdir()
    write_report(folder, busy_report(SIX_ASSETS[:2]))
    values = {"grid.power_kw": 2.0, "boiler.draw_kw": 0.5, "boiler.tank_1_c": 40.0}
    with closing(Store(folder)) as store:
        starts = range(MONDAY - 9 * DAY, MONDAY, 900)
        store.add(Row(start_s, values, {"home.load_kw": 1.0}) for start_s in starts)
    keep_first(folder, MONDAY // DAY - 1, {"grid.power_kw": forecast(MONDAY - DAY, 1.5)})
    text = words(report_page(config))
    for part in (
        "Taken from the grid 336 kWh",
        "48.0 kWh against 36.0 kWh forecast",
        "Hot water drawn 84.0 kWh",
        "Temperatures in the tank",
        "Mon 00:00 to 01:00, use less 2.00 kW 1.50 kW",
        "It runs from 22:00 to 06:00 (90% sure)",
        "2,140 96.2% 97.0%",
    ):
        assert part in text
    assert "The rest of the home" not in text.partition("Hot water")[0], "it was only estimated"
    (folder / "flexcast.db").write_bytes(b"damaged" * 999)
    assert "is damaged" in report_page(config)


def test_the_page_fetches_nothing_and_users_text_stays_text():
    report = busy_report(SIX_ASSETS)
    report.problems = report.notes = [Problem(*["<script>\x1b"] * 3)]
    report.broker.url = report.devices["grid_device"].address = '"><img src=x>'
    page = status_page(SiteView(report, UTC, {}, Week(range(0), {})))
    assert not re.search(r"<(script|img|link|iframe)|\x1b|href=|url\(", page)
    assert "&lt;script&gt;" in page


def test_a_report_replaces_no_other_kind_of_file(tmp_path):
    text = (config := write_config(tmp_path, GRID)).read_text()
    result = CliRunner().invoke(cli, ["status", "--config", str(config), "--report", str(config)])
    assert (result.exit_code, config.read_text()) == (1, text)
