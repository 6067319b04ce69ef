"""Hot-water draw, from logs of a tank whose true draw is known."""

import numpy as np
import pytest

from agent.common.contract.site import Flexibility, Measurement
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.pipeline.replay import replay
from tests.support.controlled import showers, tank_rows
from tests.support.sites import BOILER, MONDAY, site

DAY = 1440


class Run:
    def __init__(
        self,
        folder,
        days,
        taps=showers,
        heights=(0.25, 0.75),
        *,
        every=1,
        extra="",
        edit=None,
        **tank,
    ):
        table = BOILER.replace("[0.25, 0.75]", str(list(heights))) + extra
        self.site = site(folder, table.replace("3.0", str(tank.get("heater_kw", 3.0))))
        rows, drawn = zip(*tank_rows(days * DAY, taps, heights, **tank), strict=True)
        power = np.array([row["boiler.power_kw"] for row in rows])
        self.rows = [
            (
                MONDAY + 60.0 * n,
                (edit or (lambda _, row: row))(
                    n, row | {"boiler.power_kw": power[n : n + every].mean()}
                ),
            )
            for n, row in list(enumerate(rows))[::every]
        ]
        payloads = [m.payload for m in replay(self.site, self.rows, 60 * every, 86400)]
        self.measurements = [p for p in payloads if isinstance(p, Measurement)]
        self.offer = [p for p in payloads if isinstance(p, Flexibility)][-1]
        self.final = {m.start: m.values for m in self.measurements if m.final}
        self.true = np.reshape(drawn, (-1, 60)).sum(axis=1)
        self.found = self.hourly("boiler.draw_kw")

    def hourly(self, series):
        return np.reshape([values[series] or 0 for values in self.final.values()], (-1, 4)).mean(
            axis=1
        )

    @property
    def error(self):
        return np.abs(self.found - self.true)[24:].sum() / self.true[24:].sum()

    @property
    def learnt(self):
        pipeline = Pipeline(self.site, MONDAY)
        for time_s, readings in self.rows:
            pipeline.observe(time_s, readings, 900)
            pipeline.advance(time_s)
        return pipeline.learnt()["boiler"]


@pytest.mark.parametrize(
    ("heights", "every", "worst"),
    [
        ((0.25, 0.75), 1, 0.2),
        ((0.1, 0.35, 0.6, 0.9), 5, 0.1),
        ((), 1, 0.1),
        ((0.25, 0.75), 15, 0.3),
        ((0.3,), 1, 0.25),
    ],
)
def test_showers_are_booked_in_their_hour(tmp_path, heights, every, worst):
    run = Run(tmp_path, 4, heights=heights, every=every)
    assert run.error < worst
    assert run.found.sum() == pytest.approx(run.true.sum(), rel=0.07)


def test_draws_that_stay_below_the_probes_still_count_in_the_day(tmp_path):
    run = Run(tmp_path, 4, taps=lambda minute: 5 * (minute % 200 < 4))
    assert run.found.sum() == pytest.approx(run.true.sum(), rel=0.08)


def test_a_counter_serves_instead_of_power(tmp_path):
    used = [1000.0]

    def counted(_, row):
        used.append(used[-1] + row.pop("boiler.power_kw") / 60)
        return row | {"boiler.energy_kwh": used[-2]}

    run = Run(tmp_path, 4, edit=counted)
    # A counter does not say when within the quarter hour the heater ran.
    assert run.found.sum() == pytest.approx(run.true.sum(), rel=0.1)
    assert run.error < 0.2


def test_revisions_rise_end_in_one_final_and_repeat_exactly(tmp_path):
    run = Run(tmp_path, 1)
    by_start = {}
    for each in run.measurements:
        by_start.setdefault(each.start, []).append(each)
    assert len(by_start) == 96
    for messages in by_start.values():
        assert [m.revision for m in messages] == list(range(len(messages)))
        assert [m.final for m in messages] == [False] * (len(messages) - 1) + [True]
        assert len({m.values["boiler.tank_1_c"] for m in messages}) == 1
    assert any(len({m.values["boiler.draw_kw"] for m in each}) > 1 for each in by_start.values())
    assert Run(tmp_path, 1).measurements == run.measurements


def failed_probe(minute, row):
    return row | {"boiler.tank_1_c": -3276.8} if minute % 300 == 7 or 2000 < minute < 2300 else row


def gap(minute, row):
    return dict.fromkeys(row) if 900 < minute % DAY < 1300 else row


@pytest.mark.parametrize(
    "trouble",
    [
        {"setpoint": lambda minute: 70 if 120 <= minute % (2 * DAY) < 240 else 60},
        {"gain": lambda minute: 1.0 * (600 < minute % DAY < 780)},
        {"edit": failed_probe},
        {"edit": gap},
    ],
    ids=["legionella", "solar coil", "failed probe", "gap"],
)
def test_no_phantom_draw_with_the_taps_shut(tmp_path, trouble):
    run = Run(tmp_path, 5, taps=lambda _: 0, **trouble)
    assert run.found.max() < 0.12
    assert run.found.sum() / 5 < 0.25
    assert run.learnt["setpoint_c"] == pytest.approx(60, abs=1)


def test_a_solar_coil_does_not_hide_the_evenings_shower(tmp_path):
    run = Run(tmp_path, 4, gain=lambda minute: 1.0 * (600 < minute % DAY < 780))
    assert run.found[19::24].sum() == pytest.approx(run.true[19::24].sum(), rel=0.25)


@pytest.mark.parametrize("known", [False, True])
def test_circulation_is_a_loss_if_its_pump_is_known_and_else_a_draw(tmp_path, known):
    def pumping(minute):
        return 360 <= minute % DAY < 390

    edit = (
        (lambda minute, row: row | {"boiler.circulation": float(pumping(minute))})
        if known
        else None
    )
    run = Run(tmp_path, 5, taps=lambda _: 0, gain=lambda minute: -0.7 * pumping(minute), edit=edit)
    assert 0 <= run.found.sum() / 5 - (0 if known else 0.35) < 0.25
    if known:
        assert run.hourly("boiler.circulation_kw")[6::24].mean() == pytest.approx(0.35, abs=0.12)
    assert run.learnt["standing_loss_w"] == pytest.approx(63, rel=0.12)


def test_it_learns_loss_band_and_cop(tmp_path):
    run = Run(
        tmp_path,
        8,
        heights=(0.08, 0.25, 0.45, 0.65, 0.9),
        extra="cop = 3.5",
        heater_kw=0.5,
        cop=lambda celsius: 4 - 0.04 * celsius,
        loss_w_per_k=2.5,
        band=8,
        taps=lambda m: showers(m) + (m % 170 == 0) * 4,
    )
    learnt = run.learnt
    assert learnt["standing_loss_w"] == pytest.approx(105, rel=0.12)
    assert learnt["cop_at_50"] == pytest.approx(2.0, rel=0.12)
    assert learnt["cop_at_25"] > learnt["cop_at_50"]
    assert learnt["band_k"] == pytest.approx(8, abs=3)
    assert run.found[48:].sum() == pytest.approx(run.true[48:].sum(), rel=0.1)


def test_the_baseline_of_a_heater_on_a_time_switch_keeps_to_its_hours(tmp_path):
    run = Run(tmp_path, 12, allowed=lambda minute: minute % DAY < 300)
    by_hour = np.reshape(run.offer.baseline_kw, (2, 24, 4)).mean(axis=(0, 2))
    assert by_hour[:5].sum() > 0.8 * by_hour.sum()


def test_a_modulating_heater_is_followed(tmp_path):
    run = Run(tmp_path, 4, allowed=lambda minute: 0.3 + 0.25 * np.sin(minute / 9))
    assert run.error < 0.2
