import json
import random
from contextlib import closing, suppress

import numpy as np
import pytest

from agent.common.errors import UserError
from agent.gateway.pipeline.inputs import Inputs
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import StateSaver
from agent.gateway.store.database import Store
from tests.support.sites import MONDAY, PUMP, site, stamp


def message(*segments, issued=MONDAY, **extra):
    parts = [{"start": stamp(start), "step_s": step} | values for start, step, values in segments]
    return json.dumps({"issued": stamp(issued), "segments": parts} | extra).encode()


def weather(*values, issued=MONDAY, start=MONDAY):
    return message((start, 900, {"outdoor_c": values}), issued=issued)


def got(inputs, name, steps, now=MONDAY):
    return [None if v != v else v for v in inputs.get(name, now, MONDAY, steps).tolist()]


def test_mixed_steps_become_quarter_hours_and_the_finer_wins():
    inputs = Inputs(["roof"])
    hourly, fine = (MONDAY, 3600, {"power_kw": [9, 4]}), (MONDAY, 300, {"power_kw": [1, 2, 3]})
    inputs.receive(MONDAY, "pv", message(hourly, fine, (MONDAY + 7200, 21600, {"power_kw": [0.5]})))
    assert got(inputs, "pv.roof", 33) == [2, 9, 9, 9, 4, 4, 4, 4, *[0.5] * 24, None]


def test_prices_are_kept_by_market():
    inputs = Inputs([])
    inputs.receive(MONDAY, "prices", message((MONDAY, 900, {"balancing": [-2, None, 3]})))
    inputs.receive(MONDAY, "prices", message((MONDAY, 1800, {"day_ahead": [0.1]})))
    assert got(inputs, "prices.balancing", 3) == [-2, None, 3]
    assert inputs.prices(MONDAY, MONDAY, 2).tolist() == [0.1, 0.1]


def test_values_are_judged_by_their_own_time_not_by_their_arrival():
    inputs = Inputs([])
    inputs.receive(MONDAY, "weather", weather(1, 1))
    inputs.receive(MONDAY, "weather", weather(5, 5, 5, issued=MONDAY - 3600))
    assert got(inputs, "weather.outdoor_c", 3) == [1, 1, 5]
    assert got(inputs, "weather.outdoor_c", 3, now=MONDAY + 84000) == [1, 1, None]


@pytest.mark.parametrize(
    ("topic", "payload", "told"),
    [
        ("weather", b"21.5", "not valid"),
        ("weather", b"\xff{", "not valid"),
        ("weather", b'{"x":' + b"[" * 100_000, "not valid"),
        ("weather", b" " * 300_000, "larger than"),
        ("weather", weather(5, 280), r"outdoor_c\[1\]"),
        ("weather", weather(float("nan")), "not valid"),
        ("weather", weather(5).replace(b"+00:00", b""), "timezone"),
        ("weather", weather(5, issued=MONDAY + 7200), "future"),
        ("weather", weather(5, issued=MONDAY - 90000), "too old"),
        ("weather", weather(5, start=MONDAY - 90000), "no values"),
        ("weather", message((MONDAY, 900, {"temperature": [5]})), "no values"),
        ("pv", message((MONDAY, 900, {"power_kw": [5]})), "east, west"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_is_refused_whole(topic, payload, told):
    inputs = Inputs(["east", "west"])
    with pytest.raises(UserError, match=told):
        inputs.receive(MONDAY, topic, payload)
    assert inputs.state() == {}


def test_damaged_messages_never_crash_or_bring_absurd_values():
    dice, inputs = random.Random(0), Inputs([])
    for _ in range(1500):
        data = bytearray(weather(1.5, None, -20))
        data[dice.randrange(len(data))] = dice.choice(b'019e-.,:[]{}" \xff')
        with suppress(UserError):
            inputs.receive(MONDAY, "weather", bytes(data))
    assert np.nanmax(np.abs(inputs.get("weather.outdoor_c", MONDAY, MONDAY, 960))) <= 60


def test_a_weather_forecast_reaches_the_heat_pump_survives_a_restart_and_expires(tmp_path):
    place, dice = site(tmp_path, PUMP), np.random.default_rng(0)
    pipeline, now = Pipeline(place, MONDAY), MONDAY + 12 * 86400
    with closing(Store(tmp_path)) as store:
        saver = StateSaver(store, pipeline)
        for hour, celsius in enumerate(np.repeat(dice.uniform(0, 14, 49), 6)[:289].tolist()):
            readings = {"pump.outdoor_c": celsius, "pump.power_kw": (15 - celsius) / 10}
            pipeline.observe(MONDAY + 3600 * hour, readings, 3600)
            saver.save(pipeline.advance(MONDAY + 3600 * hour))
        before, later = (pipeline.outlook(now + ahead)[0] for ahead in (0, 90000))
        pipeline.inputs.receive(
            now, "weather", message((now, 86400, {"outdoor_c": [-5] * 5}), issued=now)
        )
        saver.save()
        reborn = Pipeline(place, now)
        StateSaver(store, reborn).restore()
    assert reborn.outlook(now) == pipeline.outlook(now)
    assert np.mean(before.payload.mean) < 1.1
    assert np.mean(reborn.outlook(now)[0].payload.mean) == pytest.approx(2, abs=0.25)
    assert reborn.outlook(now + 90000)[0] == later
