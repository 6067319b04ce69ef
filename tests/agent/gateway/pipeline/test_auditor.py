"""The audit within the pipeline: its sample, its record in `score`, and what it passes over."""

import copy
import json

import numpy as np
import pytest

from agent.gateway.pipeline.pipeline import Pipeline
from tests.support.controlled import notice
from tests.support.parts import restore_all, states_of
from tests.support.sites import MONDAY, site

BATTERY = '[assets.it]\nkind = "battery"\ncapacity_kwh = 10\nmax_kw = 2\nconfidence = 0.99\n'


def reading(step, *, is_empty=False):
    """It charges for the first half of each day, between 40% and 64%, and discharges after."""
    hour = step / 4 % 24
    soc_pct = 5 if is_empty else 64 - 2 * abs(hour - 12)
    return {"it.power_kw": 0.0 if is_empty else 0.2 if hour < 12 else -0.2, "it.soc_pct": soc_pct}


def live(pipeline, steps, read=reading, every=25):
    """Return the offers, and the last score."""
    payloads = []
    for step in steps:
        pipeline.observe(MONDAY + 900 * step, read(step), 900)
        pipeline.advance(MONDAY + 900 * step)
        if step % every == 0:
            payloads += [each.payload for each in pipeline.outlook(MONDAY + 900 * step)]
    return [each for each in payloads if hasattr(each, "reduce")], payloads[-1].offers["it"]


@pytest.fixture
def pipeline(tmp_path):
    return Pipeline(site(tmp_path, BATTERY), MONDAY)


def test_a_new_home_sells_firm_power_only_after_its_first_days_are_judged(pipeline):
    offers, score = live(pipeline, range(1))
    assert (offers[0].quality, offers[0].kind, offers[0].confidence) == ("prior", "battery", 0.95)
    assert (score.reduce.tried, score.reduce.hold_kept, score.reduce.firm_kept) == (0, None, None)
    later, score = live(pipeline, range(1, 96 * 8))
    sells = [any(each.reduce.firm_kw) for each in offers + later]
    assert not any(sells[:8])
    assert all(sells[-8:])
    assert min(score.reduce.hold_kept, score.reduce.firm_kept) > 0.95


def test_failures_show_in_the_score_unless_an_activation_caused_them(tmp_path):
    def emptied(step):
        return reading(step, is_empty=96 * 5 + 8 <= step < 96 * 5 + 72)

    scores = []
    for is_told in (False, True):
        pipeline = Pipeline(site(tmp_path, BATTERY), MONDAY)
        live(pipeline, range(96 * 5 + 80), emptied)
        if is_told:  # The notice comes after the fact.
            start_s = MONDAY + 900 * (96 * 5 + 7)
            pipeline.notify(pipeline.open_s, notice(start_s, start_s + 900 * 68, asset="it"))
        scores.append(live(pipeline, range(96 * 5 + 80, 96 * 7), emptied)[1].reduce)
    assert scores[0].hold_kept < 0.9
    assert scores[1].hold_kept > 0.97
    assert scores[1].tried < scores[0].tried


def test_a_restart_loses_nothing_of_the_audit(pipeline):
    live(pipeline, range(96 * 3 + 40))
    reborn = Pipeline(pipeline.site, pipeline.open_s)
    saved = json.loads(json.dumps(states_of(pipeline.parts()), allow_nan=False))
    for name, part in Pipeline(pipeline.site, pipeline.open_s).parts().items():
        part.try_out(saved[name])
    restore_all(reborn.parts(), saved)
    reborn.models.update(copy.deepcopy(pipeline.models))
    scores = [live(each, range(96 * 3 + 40, 96 * 4 + 20))[1] for each in (pipeline, reborn)]
    assert scores[0] == scores[1]
    assert scores[0].reduce.tried > 100


def test_the_sample_does_not_grow_with_the_number_of_offers(tmp_path):
    starts = []
    for every in (5, 25):
        pipeline = Pipeline(site(tmp_path, BATTERY), MONDAY)
        live(pipeline, range(96 * 2), every=every)
        starts.append(np.array(pipeline.parts()["it reduce promises"].state()["rows"])[:, 0])
    assert len(starts[0]) == pytest.approx(len(starts[1]), rel=0.25)
    assert len(starts[0]) < 500
    assert set(starts[0] % 4) == {0, 1, 2, 3}
