"""`flexcast schema`, and what docs/mqtt.md says of each topic."""

import json
import re
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from agent.cli import cli
from agent.common.contract.channels import CHANNELS
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from tests.support import contract
from tests.support.commands import strict_json
from tests.support.sites import stamp
from tests.support.subscriber import Subscriber

PAGE = (Path(__file__).parents[3] / "docs" / "mqtt.md").read_text()
EXAMPLES = {
    contract.channel_of(topic): (topic, text)
    for topic, text in re.findall(r"`(flexcast/v1/\S+)`\n\n```json\n(.*?)```", PAGE, re.DOTALL)
}


def printed(*arguments):
    result = CliRunner().invoke(cli, ["schema", *arguments])
    assert result.exit_code == 0, result.output
    return strict_json(result.stdout)


def example(name):
    """With its cut lists at full length."""
    topic, text = EXAMPLES[name]
    payload = strict_json(text)
    errors = list(Draft202012Validator(printed(name)).iter_errors(payload))
    for error in errors:
        errors += error.context
        if error.validator == "minItems" and len(error.instance) == 2:
            error.instance.extend(error.instance * 95)
    return topic, payload


@pytest.mark.parametrize("name", CHANNELS)
def test_each_topic_has_a_schema_a_row_and_a_valid_example(name):
    schema, channel, (topic, payload) = printed()[name], CHANNELS[name], example(name)
    Draft202012Validator.check_schema(schema)
    Draft202012Validator(schema).validate(payload | {"added_later": 1})
    contract.check(topic, payload)
    levels = ("pool/<name>/" * channel.is_pool + channel.levels).replace("{", "<").replace("}", ">")
    retained = {True: "yes", False: "no", None: "as you like"}[channel.retained]
    row = rf"^\| \[`{levels}`\]\S+ \| {channel.qos} \| {retained} \|.*\| \w.* \|$"
    assert re.search(row, PAGE, re.M)


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("status", ["state"], "fine"),
        ("measurement", ["start"], "2027-01-04T15:45:00"),
        ("measurement", ["values", "grid.power_kw"], "3"),
        ("forecast", ["mean"], [0.5] * 191),
        ("forecast", ["mean", 77], None),
        ("forecast", ["quantiles"], {"q05": [0.5] * 192}),
        ("forecast", ["step_s"], 3600),
        ("flexibility", ["reduce", "hold_s", 77], -1),
        ("flexibility", ["reduce", "hold_s", 77], 86401),
        ("flexibility", ["reduce", "hold_s", 77], 14000.5),
        ("flexibility", ["windows", 0, "direction"], "up"),
        ("delivery", ["coverage"], 1.5),
        ("input-weather", ["segments", 0, "outdoor_c", 1], 290),
        ("input-activation", ["end"], None),
        ("pool-status", ["counts", "sites"], "many"),
    ],
)
def test_the_schemas_refuse_what_is_wrong(name, path, value):
    topic, payload = example(name)
    part = payload
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    with pytest.raises(AssertionError, match="breaks its schema"):
        contract.check(topic, payload)


def test_the_asyncapi_document_has_every_topic_and_no_loose_end():
    document = printed("--asyncapi", "--json")
    assert document["channels"].keys() == document["operations"].keys() == CHANNELS.keys()
    for reference in re.findall(r'"\$ref": "#/(.*?)"', json.dumps(document)):
        part = document
        for key in reference.split("/"):
            part = part[key]
    forecast = document["channels"]["forecast"]
    assert forecast["address"] == "flexcast/v1/{site}/forecast/{asset}/{quantity}"
    assert list(forecast["parameters"]) == ["site", "asset", "quantity"]
    assert document["operations"]["measurement"]["bindings"]["mqtt"]["retain"] is False
    assert document["operations"]["input-pv"]["action"] == "receive"


@pytest.mark.parametrize(
    ("topic", "told"),
    [("flexcast/v1/a/status", "breaks its schema"), ("flexcast/v1/a/news", "not in the contract")],
)
def test_the_tests_subscriber_fails_on_a_message_outside_the_contract(broker, topic, told):
    with pytest.raises(AssertionError, match=told), Subscriber(broker) as subscriber:
        with closing(Session(Broker("127.0.0.1", broker), "a")) as session:
            session.publish(topic, b"{}", retain=False)
        subscriber.wait(topic.rpartition("/")[2])


def test_the_documented_subscriber_prints_the_windows_that_have_not_expired(broker):
    (code,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert len(code.splitlines()) <= 20
    assert "agent" not in code
    topic, offer = example("flexibility")
    command = [sys.executable, "-I", "-c", code, "127.0.0.1", str(broker)]
    with (
        closing(Session(Broker("127.0.0.1", broker), "a")) as session,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
    ):

        def send(power_kw, life_s):
            offer["expires"], offer["windows"][0]["power_kw"] = (
                stamp(datetime.now(UTC).timestamp() + life_s),  # -I gives it the true date
                power_kw,
            )
            session.publish(topic, json.dumps(offer).encode(), retain=True)

        try:
            send(1.5, 3600)
            assert process.stdout.readline().startswith(f"{topic} increase 1.5 kW 2027-01-04T")
            send(2.5, -1)
            send(3.5, 3600)
            assert " 3.5 kW" in process.stdout.readline()
        finally:
            process.kill()
