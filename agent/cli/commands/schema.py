"""`flexcast schema` prints the schemas of the MQTT payloads."""

import click
import msgspec

from agent.cli.common import print_json
from agent.common.contract.channels import CHANNELS
from agent.common.contract.schemas import asyncapi, json_schema


@click.command("schema", epilog="\n  ".join(["\b\nNames:", *CHANNELS]))
@click.argument("name", type=click.Choice(list(CHANNELS)), metavar="[NAME]", required=False)
@click.option("--asyncapi", "as_asyncapi", is_flag=True, help="Print the AsyncAPI document.")
@click.option("--json", "as_json", is_flag=True, help="Print it on one line.")
def command(name: str | None, as_asyncapi: bool, as_json: bool) -> None:
    """Print the JSON Schemas of the MQTT payloads, or of one."""
    if name and as_asyncapi:
        raise click.UsageError("the AsyncAPI document has all topics, so it takes no name")
    schemas = {key: json_schema(channel) for key, channel in CHANNELS.items()}
    document = asyncapi() if as_asyncapi else schemas[name] if name else schemas
    if as_json:
        print_json(document)
    else:
        click.echo(msgspec.json.format(msgspec.json.encode(document)))
