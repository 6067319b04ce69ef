"""The markets' baselines. The worked event is from 17:00 to 18:00, and is metered at 12 kWh."""

from dataclasses import replace

import numpy as np
import pytest

from forecasting.pool.baselines import Meter, bl01_delivery_kw, caiso_delivery_kw

TODAY = 70
EVENT = slice(TODAY * 96 + 68, TODAY * 96 + 72)
NEWEST_FIRST = [20, 24, 18, 22, 26, 16, 21, 23, 19, 31]


def meter(hours=NEWEST_FIRST, *, working=True, usual=10.0, before=13.0):
    """Every second day is of today's type, and only the latest of those are metered."""
    days = np.full((TODAY + 1, 96), np.nan)
    days[1::2] = 500.0
    for number, kwh in enumerate([12, *hours]):
        days[TODAY - 2 * number] = usual
        days[TODAY - 2 * number, 68:72] = kwh
    days[TODAY, 52:64] = before
    return Meter(days.ravel(), np.arange(days.size), range(not working, TODAY + 1, 2), ())


def test_bl01_on_a_working_day_without_and_with_its_adjustment():
    older = meter([*NEWEST_FIRST, 900])
    assert bl01_delivery_kw(older, EVENT) == pytest.approx([10] * 4)
    assert bl01_delivery_kw(older, EVENT, EVENT.start) == pytest.approx([13] * 4)
    assert bl01_delivery_kw(meter(before=4), EVENT, EVENT.start) == pytest.approx([4] * 4)


def test_bl01_on_a_sunday_takes_the_middle_two_by_the_whole_days_total():
    sunday = meter([25, 17, 21, 30], working=False)
    for back, total in enumerate([200, 260, 230, 300], 1):
        day = sunday.power_kw[(TODAY - 2 * back) * 96 :][:96]
        day[:4] += total - day.sum() / 4
    assert bl01_delivery_kw(sunday, EVENT) == pytest.approx([7] * 4)


def test_bl01_passes_over_events_and_gaps_and_needs_five_days():
    six = meter(NEWEST_FIRST[:6])
    five = replace(six, event_days={TODAY - 2})
    assert bl01_delivery_kw(five, EVENT) == pytest.approx([106 / 5 - 12] * 4)
    five.power_kw[(TODAY - 4) * 96 + 3] = np.nan
    assert np.isnan(bl01_delivery_kw(five, EVENT)).all()


def test_bl01_adjusts_before_the_days_first_dispatch_and_not_over_a_gap():
    day = meter()
    assert bl01_delivery_kw(day, EVENT, EVENT.start - 24) == pytest.approx([10] * 4)
    day.power_kw[TODAY * 96 + 55] = np.nan
    assert bl01_delivery_kw(day, EVENT, EVENT.start) == pytest.approx([10] * 4)


@pytest.mark.parametrize(
    ("slots", "periods"),
    [
        ([*range(8), *range(4, 96)], [1, 2, *range(1, 49)]),
        ([*range(4), *range(8, 96)], [1, 2, *range(5, 49)]),
    ],
)
def test_bl01_when_the_clocks_change(slots, periods):
    power_kw = np.append(np.tile(np.arange(1.0, 49).repeat(2), 5), np.zeros(len(slots)))
    changing = Meter(power_kw, np.append(np.arange(480), 480 + np.array(slots)), range(6), ())
    assert bl01_delivery_kw(changing, slice(480, len(power_kw)))[::2].tolist() == periods


@pytest.mark.parametrize(
    ("usual", "before", "delivered"), [(10, 13, 14.4), (10, 11, 12.2), (10, 1, 5.6), (0, 13, 10)]
)
def test_caiso_scales_by_the_day_within_limits(usual, before, delivered):
    found = caiso_delivery_kw(meter(usual=usual, before=before), EVENT)
    assert found == pytest.approx([delivered] * 4)


def test_caiso_averages_four_days_off_and_needs_all_its_days():
    sunday = meter([25, 17, 21, 30, 99], working=False, before=10)
    assert caiso_delivery_kw(sunday, EVENT) == pytest.approx([93 / 4 - 12] * 4)
    assert np.isnan(caiso_delivery_kw(meter(NEWEST_FIRST[:9]), EVENT)).all()
