"""What `status` says of how an asset is run, and of its offers' record."""

from datetime import UTC

from agent.cli.status_view import show
from agent.common.contract.site import Message, OfferScore, OfferScores, Score, moment
from agent.gateway.control.report import ControllerReport, Report, add_outlook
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
