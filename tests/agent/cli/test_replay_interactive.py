"""`flexcast replay --interactive`, as a real process at the end of two pipes."""

import json
import subprocess
import sys
from pathlib import Path

from tests.support.controlled import notice
from tests.support.sites import MONDAY, PUMP, stamp, write_config


def test_every_line_is_answered_before_the_next_is_sent(tmp_path):
    config = write_config(tmp_path, PUMP + "follows_signal = true\n")
    command = [Path(sys.executable).with_name("flexcast"), "replay", "--interactive"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*command, "--config", config], text=True, **pipes) as agent:

        def send(text):
            print(text, file=agent.stdin, flush=True)
            lines = iter(lambda: agent.stdout.readline().strip(), "")
            return {m["topic"].split("/", 3)[3]: m["payload"] for m in map(json.loads, lines)}

        def at(second, **content):
            return send(json.dumps({"time": stamp(MONDAY + second), **content}))

        readings = {"pump.power_kw": 1.0}
        assert "flexibility/pump" in at(0, values=readings)
        payload = json.loads(notice(MONDAY + 60, MONDAY + 600, asset="pump"))
        assert at(30, topic="input/activation", payload=payload)["receipt"]["state"] == "accepted"
        assert at(60, values=readings)["signal/pump"]["state"] == "reduce"
        assert not at(0, values=readings)
        assert not at(900, values={"pump.power": 1.0})
        assert not at(900)
        assert not send("x" * 3_000_000)
        assert not send("")
        assert at(120, values={})["signal/pump"]["power_kw"] == 1.0
        rest, notes = agent.communicate()
    assert (agent.returncode, rest) == (0, "")
    told = ["line 4 is ignored: its time", "no asset reads", "either values", "1 MiB"]
    assert all(words in note for words, note in zip(told, notes.splitlines(), strict=True))
