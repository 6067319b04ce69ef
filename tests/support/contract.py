"""Holds messages against the schemas that `flexcast schema` prints, with jsonschema."""

import re
from functools import cache

from jsonschema import Draft202012Validator, validators

from agent.common.contract.channels import CHANNELS
from agent.common.contract.schemas import json_schema

_items = Draft202012Validator.VALIDATORS["items"]


def _extremes(validator, schema, values, parent):
    """Listed numbers are bound only by type and range, so the extremes of each type decide."""
    if isinstance(values, list):
        kinds = [[each for each in values if type(each) is kind] for kind in (int, float)]
        others = [each for each in values if type(each) not in (int, float)]
        if "integer" not in str(schema) or not kinds[1]:  # 1.0 is an integer, and 1.5 is not
            values = [pick(numbers) for numbers in kinds if numbers for pick in (min, max)] + others
    return _items(validator, schema, values, parent)


Validator = validators.extend(Draft202012Validator, {"items": _extremes})


@cache
def channel_of(topic):
    is_pool = topic.startswith("flexcast/v1/pool/")
    for name, channel in CHANNELS.items():
        pattern = re.sub(r"\{\w+\}", "[A-Za-z0-9_-]+", channel.address)
        if channel.is_pool == is_pool and re.fullmatch(pattern, topic):
            return name
    raise AssertionError(f"{topic} is not in the contract")


@cache
def _validator(name):
    checker = Draft202012Validator.FORMAT_CHECKER
    assert "date-time" in checker.checkers, "install jsonschema[format-nongpl]"
    return Validator(json_schema(CHANNELS[name]), format_checker=checker)


def check(topic, payload, *, retained=False):
    name = channel_of(topic)
    assert not retained or CHANNELS[name].retained is not False, f"{topic} is retained"
    errors = [f"{e.json_path}: {e.message[-200:]}" for e in _validator(name).iter_errors(payload)]
    assert not errors, f"{topic} breaks its schema: {errors[:3]}"
