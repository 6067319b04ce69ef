"""What `fixtures/store-0.1.0.db` holds: two days of a grid meter and a boiler, by that release."""

from pathlib import Path

from tests.support.sites import MONDAY

FIXTURES = Path(__file__).parents[1] / "fixtures"
END_S, WAITING = MONDAY + 2 * 86400, 3


def grid_kw(time_s):
    return 3.0 + time_s // 900 % 5
