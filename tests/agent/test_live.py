import logging

import pytest

from agent.live import clock
from agent.live.logs import Repeats
from agent.live.timekeeping import is_misdated
from tests.support.sites import MONDAY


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
    log, repeats = logging.getLogger("flexcast"), Repeats()
    monkeypatch.setattr(log, "filters", [repeats])
    with caplog.at_level(logging.INFO, "flexcast"):
        for _ in range(500):
            log.warning("meter: silent")
        repeats.summarise(clock.monotonic() + 3600)
    assert caplog.messages == ["meter: silent", "499 more times: meter: silent"]
