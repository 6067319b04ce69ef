"""Reads recorded inputs, of which each is one line of JSON with a time, a topic and a payload."""

import codecs
from typing import cast

import msgspec

from agent.common.contract.site import Instant
from agent.common.errors import UserError
from agent.gateway.pipeline.inputs import TOPICS, Topic
from agent.gateway.pipeline.replay import Input

LARGEST_BYTES = 64 * 1024 * 1024
FORMAT = 'write {"time": "2026-01-05T13:00:00Z", "topic": "input/prices", "payload": {...}}'
NAMES = (*TOPICS, "activation")


class _Line(msgspec.Struct):
    time: Instant
    topic: str
    payload: msgspec.Raw


def read_inputs(content: bytes) -> list[Input]:
    """Return the inputs of a file, or raise a UserError that names the first bad line."""
    if len(content) > LARGEST_BYTES:
        raise UserError("the inputs are larger than 64 MiB", "replay a shorter time")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    inputs = []
    for number, line in enumerate(content.removeprefix(codecs.BOM_UTF8).splitlines(), 1):
        try:
            inputs += [read_input(line)] if line.strip() else []
        except UserError as fault:
            raise UserError(f"line {number} of the inputs: {fault.cause}", fault.remedy) from None
    return inputs


def read_input(line: bytes) -> Input:
    """Return one input. Its topic may be written in full, as a broker's log has it."""
    try:
        found = msgspec.json.decode(line, type=_Line)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UserError(str(error)[:200], FORMAT) from None
    *levels, name = found.topic.split("/")
    if levels[-1:] != ["input"] or name not in NAMES:
        choices = ", ".join(f"input/{each}" for each in NAMES)
        raise UserError(f"the topic {found.topic[:80]!r} is no input", f"use one of {choices}")
    return Input(found.time.timestamp(), cast(Topic, name), bytes(found.payload))
