"""Reads lines of JSON for a replay: inputs with their topics, and readings."""

import codecs
from typing import cast

import msgspec

from agent.common.contract.site import Instant
from agent.common.errors import UserError
from agent.gateway.pipeline.inputs import TOPICS, Topic
from agent.gateway.pipeline.replay import Input, Row

LARGEST_BYTES = 64 * 1024 * 1024
FORMAT = 'write {"time": "2026-01-05T13:00:00Z", "topic": "input/prices", "payload": {...}}'
READINGS_FORMAT = 'write {"time": "2026-01-05T13:00:00Z", "values": {"grid.power_kw": 0.4}}'
LONGEST_LINE_BYTES = 1024 * 1024
NAMES = (*TOPICS, "activation", "opt_out")


class _Line(msgspec.Struct):
    time: Instant
    topic: str
    payload: msgspec.Raw


class _Readings(msgspec.Struct):
    time: Instant
    values: dict[str, float | None] | None = None
    topic: str | None = None


_decode_readings = msgspec.json.Decoder(_Readings).decode


def read_line(line: bytes) -> Input | Row:
    """Return the readings or the input in a line, or raise a UserError."""
    if len(line) > LONGEST_LINE_BYTES:
        raise UserError("it is longer than 1 MiB", "send one message a line")
    try:
        found = _decode_readings(line)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UserError(str(error)[:200], READINGS_FORMAT) from None
    if (found.values is None) == (found.topic is None):
        raise UserError("it needs either values or a topic", READINGS_FORMAT)
    return read_input(line) if found.values is None else (found.time.timestamp(), found.values)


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
