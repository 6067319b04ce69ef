"""Lists the names that a user's program can rely on, by asking the product's own commands.

At a release, keep the list: `python -m tests.support.interface > tests/fixtures/interface-X.txt`.
"""

import json
import re
import tempfile
from pathlib import Path
from unittest import mock

import click
import msgspec
import numpy as np

from agent.cli import cli
from agent.common.contract.site import Window
from agent.demo.processes import find_mosquitto, local_broker
from agent.gateway.control.report import Report
from tests.support import meters
from tests.support.commands import refusal
from tests.support.dial import Dial, DialledAgent
from tests.support.modbus import TcpServer, askoheat, idm, sdm630
from tests.support.piped import done, refused, run
from tests.support.ports import free_port
from tests.support.sites import (
    BOILER,
    GRID,
    MONDAY,
    PUMP,
    SITE,
    device,
    mqtt,
    write_config,
    write_series,
)
from tests.support.subscriber import Subscriber

# It resembles no name, so the refusal lists all that are allowed in its place.
UNKNOWN = "qqqqqqqq"
OTHER_ASSETS = {
    "pv": '[assets.pv]\nkind = "pv"\n',
    "battery": '[assets.battery]\nkind = "battery"\ncapacity_kwh = 5\nmax_kw = 2\n',
    "ev": '[assets.car]\nkind = "ev"\n',
}


def keys(value, path=""):
    """Yield the path of every key. One that is a number or a time is written as *."""
    if isinstance(value, list):
        for each in value:
            yield from keys(each, f"{path}[]")
    elif isinstance(value, dict):
        for key, each in value.items():
            inner = f"{path}/{'*' if key[:1].isdigit() else key}"
            yield inner
            yield from keys(each, inner)


def schema_keys(schema, path="", definitions=None):
    """Yield the path of every key that a JSON Schema names, and each word that it allows there."""
    definitions = schema.get("$defs", definitions)
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield from (f"{path} = {word}" for word in schema.get("enum", ()))
    parts = {f"{path}/{key}": each for key, each in schema.get("properties", {}).items()}
    yield from parts
    parts |= {f"{path}[]": schema.get("items"), f"{path}/*": schema.get("additionalProperties")}
    for inner, each in (*parts.items(), *((path, each) for each in schema.get("anyOf", ()))):
        if isinstance(each, dict):
            yield from schema_keys(each, inner, definitions)


def printed_keys(name, *arguments):
    result = run(*name.split(), *arguments, "--json")
    assert result.stdout, result.stderr
    return {
        f"{name} {key}" for line in result.stdout.splitlines() for key in keys(json.loads(line))
    }


def flags(_folder):
    root = click.Context(cli, **cli.context_settings)
    commands = {name: cli.get_command(root, name) for name in cli.list_commands(root)}
    for name, command in ({"flexcast": cli} | commands).items():
        yield name
        # Click caches the help option as first built, which another test may have done.
        for word in command.get_help_option_names(click.Context(command, root)):
            yield f"{name} {word}"
        for place, parameter in enumerate(command.params):
            words = [*parameter.opts, *parameter.secondary_opts]
            if isinstance(parameter, click.Argument):
                words = [f"argument {place + 1}"]
            for word in words:
                yield f"{name} {word}"
                yield from (f"{name} {word} = {c}" for c in getattr(parameter.type, "choices", ()))
                if parameter.multiple:
                    yield f"{name} {word} may be repeated"
                if parameter.envvar:
                    yield f"{name} {word} from ${parameter.envvar}"


def topics(_folder):
    for name, schema in json.loads(done("schema", "--json").stdout).items():
        yield f"{name} {schema['$comment']}"
        yield from (f"{name} {key}" for key in schema_keys(schema))


def allowed(folder, text, command="check"):
    """Return the names that the command lists when it refuses this configuration."""
    (folder / "site.toml").write_text(text)
    told = (refused if command == "check" else refusal)(command, "--config", folder / "site.toml")
    found = re.search("choose from (.*)", told)
    assert found, told
    return found[1].split(", ")


def configuration(folder):
    wrong, site = f"{UNKNOWN} = 1\n", SITE + device("meter", "absent") + GRID
    feed = site + '[devices.feed]\nprofile = "mqtt"\n'
    mistakes = {
        "table": wrong + site,
        "site": SITE + wrong,
        "mqtt": f"{site}[mqtt]\n{wrong}",
        "device": feed + wrong,
        "device.broker": f'{feed}points.a = "a"\nbroker.{wrong}',
        "device.points": f"{feed}points.a.{wrong}{mqtt(1)}",
        "asset.kind =": f'{SITE}[assets.a]\nkind = "{UNKNOWN}"',
        "models =": f'{site}[models]\nhome.load_kw = "{UNKNOWN}"',
    }
    for kind, table in ({"grid": GRID, "boiler": BOILER, "heat_pump": PUMP} | OTHER_ASSETS).items():
        start = SITE + device("meter", "absent") + re.sub("device = .*\n", "", table)
        mistakes[kind] = start + wrong
        mistakes[f"{kind}.points"] = f'{start}points.{UNKNOWN} = "meter.power_kw"'
        mistakes[f"{kind} forecasts"] = f"{start}[models]\n{wrong}"
    for place, text in mistakes.items():
        yield from (f"{place} {name}" for name in allowed(folder, text))
    yield from (f"weather {name}" for name in allowed(folder, f"{site}[weather]\n{wrong}", "run"))


def profiles(folder):
    def site(profile, link='serial = "absent"'):
        grid = f'[assets.grid]\nkind = "grid"\npoints.power_kw = "a.{UNKNOWN}"\n'
        return f'{SITE}{grid}[devices.a]\nprofile = "{profile}"\n{link}'

    links = {"ds18b20": f"probes = {[f'./{n}' for n in range(8)]}", "mqtt": 'points.own = "a"'}
    links |= dict.fromkeys(("ems-esp", "heishamon"), "")
    for name in allowed(folder, site(UNKNOWN)):
        yield name
        points = allowed(folder, site(name, links[name]) if name in links else site(name))
        yield from (f"{name} {point}" for point in points)

    wrong, word = f"{UNKNOWN} = 1", f'"{UNKNOWN}"'
    point = '[points.a]\naddress = 0\ntype = "int16"\nsample = { value = 1, words = [1] }\n'
    mistakes = {
        "top": wrong,
        "kind =": f"kind = {word}",
        "protocol =": f"protocol = {word}",
        "modbus": f"{point}[modbus]\n{wrong}",
        "modbus.parity =": f"{point}[modbus]\nparity = {word}",
        "point": point + wrong,
        "point.type =": point.replace('"int16"', word),
        "point.table =": f"{point}table = {word}",
        "point.word_order =": f"{point}word_order = {word}",
        "formula": f'[points.a]\nformula = "1"\n{wrong}',
        "part": f"{point}[parts.b]\n{wrong}",
        "sign": f"{point}[[signs]]\n{wrong}",
    }
    for place, text in mistakes.items():
        (folder / "own.toml").write_text(text)
        yield from (f"format {place} {name}" for name in allowed(folder, site("own.toml")))


def file_outputs(folder):
    hours = np.arange(24 * 35)
    noise = np.random.default_rng(0).gamma(2, 0.2, (3, len(hours)))
    load, outdoor, price = noise + np.sin(hours * np.pi / 12) + [[2], [5], [40]]
    load[100:103] = np.nan
    columns = {"power_kw": load, "theirs_kw": np.roll(load, 24), "outdoor_c": outdoor}
    start_s = MONDAY - 3600 * len(hours)
    file = write_series(folder / "load.csv", columns, 3600, start_s), "--column", "power_kw"
    prices = write_series(folder / "prices.csv", {"price_eur_mwh": price}, 3600, start_s)
    priced = (*file, "--prices", prices)
    yield from printed_keys("convert", *file)
    yield from printed_keys("forecast", *priced)
    yield from printed_keys("analyze", *priced, "--with", "outdoor_c")
    rivals = "--against", "theirs_kw", "--imbalance-prices", prices
    yield from printed_keys("backtest", *priced, *rivals, "--warmup", "14d", "--every", "1d")

    config = "--config", write_config(folder, GRID, BOILER, PUMP, *OTHER_ASSETS.values())
    log = write_series(folder / "log.csv", {"grid.power_kw": [1, 2]}, 900)
    yield from printed_keys("replay", log, *config)
    with mock.patch("time.time", return_value=MONDAY):
        yield from printed_keys("import", *file, "--series", "grid.power_kw", *config)
        yield from printed_keys("export", *config)
        yield from printed_keys("export --format emhass", *config)
        for asset in ("boiler", "battery"):
            yield from printed_keys(f"export --format flexmeasures --asset {asset}", *config)
    yield from printed_keys("diag", *config, "--output", folder / "diag.tar.gz")
    (folder / "capture").write_bytes(meters.dsmr(300))
    yield from printed_keys("decode", folder / "capture")


def live_outputs(folder):
    # A short run leaves many of the report's lists empty, so its type tells their keys.
    yield from (f"status {key}" for key in schema_keys(msgspec.json.schema(Report)))
    port, dial = free_port(), Dial(folder / "clock", MONDAY)
    with (
        local_broker(folder, port, find_mosquitto()),
        TcpServer({1: sdm630(5750)}) as meter,
        TcpServer({1: askoheat(3000, 42.5, 58)}) as heater,
        TcpServer({1: idm(1.5, -3.5)}) as pump,
        Subscriber(port, pattern="#") as subscriber,
        mock.patch("time.time", return_value=MONDAY + 60),
    ):
        ports = {"meter": meter.port, "heater": heater.port, "idm": pump.port}
        tables = [device(*each) for each in ports.items()]
        uplink = mqtt(port) + "home_assistant = true\ns2 = true\n"
        config = write_config(folder, uplink, *tables, GRID, BOILER, PUMP)
        where = "--config", config, "--host", "127.0.0.1", "--port", heater.port
        yield from printed_keys("scan", *where, "--units", "1", "--timeout", "10")
        for name in ("read", "read --raw"):
            yield from printed_keys(name, *where, "--profile", "askoma-askoheat", "--timeout", "10")
        yield from printed_keys("check", "--config", config)
        with DialledAgent(config, dial, devices=ports) as agent:
            agent.live(50)
            announced = ["flexcast/config", "s2/home/power_forecast"]
            for message in ("system_description", "usage_forecast", "leakage_behaviour"):
                announced.append(f"s2/boiler/{message}")
            for name in announced:
                yield from (f"{name} {key}" for key in keys(subscriber.wait(name)))
            printed = printed_keys("status", "--config", config)
            yield from printed
            for asset in ("boiler", "pump"):  # A new home has no firm power, and so no window yet.
                if f"status /windows/{asset}" in printed:
                    window = msgspec.json.schema(Window)
                    yield from schema_keys(window, f"status /windows/{asset}[]")
            (folder / "sites").write_text("home-17\nunheard\n")
            pool = "--broker", f"mqtt://127.0.0.1:{port}", "--sites", folder / "sites"
            yield from printed_keys("fleet --once", *pool, "--data-dir", folder)


PARTS = {
    each.__name__: each
    for each in (flags, topics, configuration, profiles, file_outputs, live_outputs)
}


def names(part, folder):
    return {f"{part}: {name}" for name in PARTS[part](folder)}


if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            print(*sorted(names(part, Path(scratch))), sep="\n")
