"""JSON Schemas. They allow keys that they do not name, so that a release can add some."""

from typing import Any

import msgspec

from agent.common.contract.channels import Channel

DIALECT = "https://json-schema.org/draft/2020-12/schema"

Schema = dict[str, Any]


def payload_schema(channel: Channel) -> Schema:
    """Without references, so that it can stand alone or inside another document."""
    choices, definitions = msgspec.json.schema_components(channel.kinds, ref_template="{name}")

    def inlined(part: Any) -> Any:
        if isinstance(part, list):
            return [inlined(each) for each in part]
        if not isinstance(part, dict):
            return part
        own = {key: inlined(each) for key, each in part.items() if key != "$ref"}
        return inlined(definitions[part["$ref"]]) | own if "$ref" in part else own

    schema: Schema = inlined(choices[0] if len(choices) == 1 else {"anyOf": list(choices)})
    return schema


def json_schema(channel: Channel) -> Schema:
    head = {"$schema": DIALECT, "$comment": channel.address, "description": channel.summary}
    return head | payload_schema(channel)
