"""JSON Schemas and AsyncAPI. They allow unknown keys, so that a release can add some."""

import re
from typing import Any

import msgspec

from agent import __version__
from agent.common.contract.channels import CHANNELS, Channel

DIALECT = "https://json-schema.org/draft/2020-12/schema"

Schema = dict[str, Any]


def payload_schema(channel: Channel) -> Schema:
    """Return a schema without references, which can stand alone or inside another document."""
    choices, definitions = msgspec.json.schema_components(channel.kinds, ref_template="{name}")

    def inline(part: Any) -> Any:
        if isinstance(part, list):
            return [inline(each) for each in part]
        if not isinstance(part, dict):
            return part
        own = {key: inline(each) for key, each in part.items() if key != "$ref"}
        return inline(definitions[part["$ref"]]) | own if "$ref" in part else own

    schema: Schema = inline(choices[0] if len(choices) == 1 else {"anyOf": list(choices)})
    return schema


def json_schema(channel: Channel) -> Schema:
    head = {"$schema": DIALECT, "$comment": channel.address, "description": channel.summary}
    return head | payload_schema(channel)


BINDING_VERSION = "0.2.0"
PARAMETERS = {
    "site": "The site's id: letters, digits, - and _, and never `pool`.",
    "pool": "The pool's name.",
    "id": "The order's id: letters, digits, - and _.",
    "asset": "An asset's name, or `home` for the inflexible load.",
    "quantity": "Such as `power_kw`: its last word is the unit.",
    "message": "`power_forecast`, `system_description`, `usage_forecast` or `leakage_behaviour`.",
}


def asyncapi() -> dict[str, Any]:
    """Return the AsyncAPI 3.0 document, from flexcast's side: it sends all but the inputs."""
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "flexcast",
            "version": __version__,
            "description": "A home's forecasts and flexibility. A key's last word is its unit.",
            "license": {"name": "MIT"},
        },
        "defaultContentType": "application/json",
        "servers": {
            "broker": {
                "host": "{host}",
                "protocol": "mqtt",
                "protocolVersion": "3.1.1",
                "variables": {"host": {"default": "localhost:1883"}},
            }
        },
        "channels": {name: _channel(name, each) for name, each in CHANNELS.items()},
        "operations": {name: _operation(name, each) for name, each in CHANNELS.items()},
        "components": {"schemas": {name: payload_schema(each) for name, each in CHANNELS.items()}},
    }


def _channel(name: str, channel: Channel) -> dict[str, Any]:
    keys = re.findall(r"\{(\w+)\}", channel.address)
    return {
        "address": channel.address,
        "summary": channel.summary,
        "parameters": {key: {"description": PARAMETERS[key]} for key in keys},
        "messages": {name: {"payload": {"$ref": f"#/components/schemas/{name}"}}},
    }


def _operation(name: str, channel: Channel) -> dict[str, Any]:
    retention = {} if channel.retained is None else {"retain": channel.retained}
    return {
        "action": "receive" if channel.is_input else "send",
        "channel": {"$ref": f"#/channels/{name}"},
        "bindings": {"mqtt": {"qos": channel.qos, **retention, "bindingVersion": BINDING_VERSION}},
    }
