"""`flexcast replay --inputs`, and how its file is read."""

import json

import pytest

from agent.common.errors import UserError
from agent.gateway.pipeline.input_lines import read_inputs
from tests.support.commands import flexcast, strict_json
from tests.support.controlled import notice
from tests.support.sites import MONDAY, PUMP, stamp, write_config, write_series


def line(time_s, topic, payload):
    return json.dumps({"time": stamp(time_s), "topic": topic, "payload": payload})


def test_inputs_arrive_at_their_times_and_a_refused_one_is_noted(tmp_path):
    booked = json.loads(notice(MONDAY + 3600, MONDAY + 5400, asset="pump"))
    lines = [line(MONDAY + 2000, "input/activation", booked), line(MONDAY, "input/prices", {})]
    (tmp_path / "inputs").write_text("\n".join(lines))
    log = write_series(tmp_path / "log.csv", {"pump.power_kw": [1.0] * 12}, 900)
    config = write_config(tmp_path, PUMP)
    done = flexcast("replay", log, "--config", config, "--inputs", tmp_path / "inputs")
    messages = [strict_json(each) for each in done.stdout.splitlines()]
    offers = [each["payload"] for each in messages if each["topic"].endswith("flexibility/pump")]
    assert [bool(each["activations"]) for each in (offers[2], offers[3])] == [False, True]
    assert any(each["topic"].endswith("delivery/pump") for each in messages)
    assert "input/prices at 2027-01-04T00:00:00Z is refused" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_is_read_however_it_was_saved(encoding):
    lines = [line(MONDAY, "input/pv", {}), "", line(MONDAY, "flexcast/v1/a/input/prices", [1]), ""]
    found = read_inputs("\r\n".join(lines).encode(encoding))
    assert found == [(MONDAY, "pv", b"{}"), (MONDAY, "prices", b"[1]")]


@pytest.mark.parametrize(
    "bad",
    ["{", "[]", line(MONDAY, "score", {}), line(MONDAY, "input/pv", {}).replace("+00:00", "")],
)
def test_a_bad_line_is_named(bad):
    with pytest.raises(UserError, match="line 2 of the inputs"):
        read_inputs(f"{line(MONDAY, 'input/pv', {})}\n{bad}".encode())
