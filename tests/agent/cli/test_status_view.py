"""What `status` shows on one screen, and with `--all`."""

from datetime import UTC

import pytest

from agent.cli import status_summary
from agent.cli.status_view import show
from agent.common.contract.site import Message, OfferScore, OfferScores, Problem, Score, moment
from agent.gateway.control.report import ControllerReport, Report, add_outlook
from tests.support.reports import SIX_ASSETS, busy_report
from tests.support.sites import MONDAY


def test_the_controller_and_the_record_are_shown(capsys):
    timer = ControllerReport("timer", "heats from 22:00 to 06:00", 0.9)
    report = Report("online", "1", [], site="a", timezone="UTC", controllers={"boiler": timer})
    record = OfferScores(OfferScore(2140, 0.962, None), OfferScore(0, None, None))
    score = Message("flexcast/v1/a/score", Score(moment(MONDAY), {}, {"boiler": record}))
    show(add_outlook(report, [score]), UTC, MONDAY, clear=False)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "boiler: heats from 22:00 to 06:00 (90% sure)" in lines
    assert lines[-1] == "boiler reduce 2,140 96.2% -"


def summary(report, capsys):
    status_summary.show(report, UTC, MONDAY, clear=False)
    return capsys.readouterr().out


@pytest.mark.parametrize(("assets", "height"), [(SIX_ASSETS[:2], 24), (SIX_ASSETS, 40)])
def test_a_healthy_site_fits_its_screen_with_the_prompt(capsys, assets, height):
    report = busy_report(assets)
    lines = (text := summary(report, capsys)).splitlines()
    assert len(lines) < height
    assert max(map(len, lines)) <= 80
    needed = [*report.devices, *(f"{each}.power" for each in assets), "with 2 notes", "running"]
    assert [each for each in needed if each not in text] == []
    windows = text.partition("Next windows")[2].partition("Activations")[0]
    assert [each for each in report.windows if each not in windows] == []


def test_no_problem_is_left_out_for_want_of_room(capsys):
    report = busy_report(SIX_ASSETS[:2])
    report.problems = [Problem("meter", f"fault {n}", f"remedy {n}") for n in range(20)]
    text = summary(report, capsys)
    assert all(f"fault {n}\n    To do: remedy {n}\n" in text for n in range(20))
