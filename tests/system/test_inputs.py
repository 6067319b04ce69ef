"""Inputs reach a running agent, from a broker and from a stand-in for Open-Meteo."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from paho.mqtt.publish import single

from agent.common.errors import UserError
from agent.gateway.config.setup import WeatherSource
from agent.gateway.pipeline.inputs import Inputs
from agent.gateway.uplink.open_meteo import fetch
from tests.support.commands import agent, eventually, flexcast, status
from tests.support.sites import MONDAY, PUMP, device, mqtt, stamp, write_config


@contextmanager
def open_meteo(code, body):
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(code)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v1/forecast", asked
        server.shutdown()


def hourly(start):
    times = [start + 3600 * n for n in range(3)]
    return {
        "hourly": {
            "time": times,
            "temperature_2m": [2, 4, None],
            "shortwave_radiation": [0, 300, 500],
        }
    }


def test_open_meteos_stamps_are_read_as_it_means_them():
    inputs = Inputs([])
    with open_meteo(200, hourly(MONDAY)) as (url, asked):
        inputs.receive(MONDAY, "weather", fetch(WeatherSource(url, 48.20849, 16.37208), MONDAY))
    assert "latitude=48.21&longitude=16.37&" in asked[0]
    assert inputs.get("weather.outdoor_c", MONDAY, MONDAY, 4).tolist() == [2, 2, 4, 4]
    assert inputs.get("weather.irradiance_w_m2", MONDAY, MONDAY, 5).tolist() == [300] * 4 + [500]


@pytest.mark.parametrize(("code", "told"), [(429, "HTTP 429"), (200, "not a forecast")])
def test_its_failures_are_named_without_the_key(code, told):
    with (
        open_meteo(code, {"error": True}) as (url, _),
        pytest.raises(UserError, match=told) as caught,
    ):
        fetch(WeatherSource(url, 48, 16, "s3cret"), MONDAY)
    assert "s3cret" not in str(caught.value)


def test_the_agent_takes_inputs_names_bad_ones_and_keeps_them_over_a_restart(tmp_path, broker):
    now, tables = int(time.time()), (device("idm", "absent"), PUMP)
    segment = {"start": stamp(now), "step_s": 3600, "day_ahead": [0.1, 0.2]}
    for name, payload in (("prices", {"issued": stamp(now), "segments": [segment]}), ("pv", 7)):
        single(
            f"flexcast/v1/home-17/input/{name}", json.dumps(payload), 1, True, "127.0.0.1", broker
        )
    with open_meteo(200, hourly(now)) as (url, _):
        weather = f'[weather]\nlatitude = 48\nlongitude = 16\nurl = "{url}"'
        config = write_config(tmp_path, mqtt(broker), weather, *tables)
        with agent(config):
            eventually(lambda: len(status(config)[1]["inputs"]) == 4)
            shown = flexcast("status", "--all", "--config", config).stdout
    assert "pv: the message is not valid" in shown
    assert "prices.day_ahead: until" in shown
    with agent(write_config(tmp_path, *tables)):
        kept = eventually(lambda: status(config)[0] == 0 and status(config)[1]["inputs"])
    assert set(kept) == {"prices.day_ahead", "weather.outdoor_c", "weather.irradiance_w_m2"}
