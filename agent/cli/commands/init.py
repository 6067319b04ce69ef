"""`flexcast init` finds a site's devices, writes its configuration and checks it."""

import shlex
import sys
from pathlib import Path

import click

from agent.cli import init_dialogue as dialogue
from agent.cli.commands.check import run_check
from agent.cli.common import DEFAULT_CONFIG, config_option
from agent.cli.device_options import key_option
from agent.cli.init_finder import DeviceFinder
from agent.cli.scanning import Search, timeout_option, units_option
from agent.common.errors import ConfigError, UserError
from agent.common.terminal import say, tell
from agent.gateway.config.file import service_data_dir
from agent.gateway.control.channel import is_running
from agent.gateway.tools.init.draft import KEEPS_SETTINGS, Draft
from agent.gateway.tools.init.files import refuse_unwritable, save, system_zone
from agent.gateway.tools.init.values import PLAIN_TABLES, split_setting
from agent.gateway.tools.proposal import POWER
from drivers.device import Keys
from drivers.settings import read_file

Setting = tuple[str, str, str]  # a table's name, a key and the text of its value
UNDONE = "nothing was written"


@click.command("init")
@config_option
@click.option("--id", "site_id", metavar="ID", help="The site's name in MQTT topics.")
@click.option("--timezone", metavar="TZ", help="Such as Europe/Vienna.")
@click.option("--broker", metavar="URL", help="Such as mqtts://[user:password@]host:port")
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="HOST[:PORT]",
    help="A device; may be repeated.",
)
@click.option(
    "--serial", "serials", multiple=True, metavar="PORT", help="A serial port; may be repeated."
)
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="ASSET.KEY=VALUE",
    help="Such as boiler.volume_l=200. It also takes a device, site, mqtt or weather.",
)
@click.option("--without", multiple=True, metavar="NAME", help="Leave out this asset or device.")
@click.option("--force", is_flag=True, help="Start anew, and keep the old file as FILE.old.")
@units_option
@timeout_option
@key_option
def command(
    config_path: Path,
    site_id: str | None,
    timezone: str | None,
    broker: str | None,
    hosts: tuple[str, ...],
    serials: tuple[str, ...],
    settings: tuple[str, ...],
    without: tuple[str, ...],
    force: bool,
    units: list[int] | None,
    timeout_s: float | None,
    keys: Keys | None,
) -> int:
    """Find the devices, write the site's file and check it.

    On a terminal it asks for what is missing. Otherwise it names that, and writes nothing. If the
    file exists, new devices are added to its end. Once it has written, it exits as `check` does.
    """
    asks = sys.stdin is not None and sys.stdin.isatty()
    given = [split_setting(each) for each in settings]
    refuse_unwritable(config_path)
    before = read_file(config_path, "use sudo") if config_path.exists() else b""
    draft = _open_draft(config_path, b"" if force or not before.strip() else before)
    _describe_site(draft, site_id, timezone, broker, given)
    if asks and (site := draft.find("site")):
        dialogue.ask_site(draft, site)

    data_dir = draft.old.data_dir if draft.old else _data_dir(draft)
    finder = DeviceFinder(draft, Search(data_dir, units, timeout_s, keys))
    places = [(finder.host, each) for each in hosts] + [(finder.serial, each) for each in serials]
    has_failed = False
    for scan, place in places:
        try:
            scan(place)
        except UserError as fault:
            if not asks:
                raise
            say(f"  {fault}")
            has_failed = True
    lacks_place = not places and not (draft.old and (given or broker))
    if asks and (has_failed or lacks_place):
        dialogue.ask_places(finder.either, has_one=bool(draft.old or draft.group("devices")))
    elif lacks_place and not draft.old:
        raise _missing([*_missing_flags(draft), "--host or --serial"], can_leave_out=False)

    _complete_assets(draft, given, without, asks=asks)
    if draft.tables:
        try:
            draft.validate()
        except ConfigError as fault:
            cause = fault.cause.removeprefix(f"{config_path}: ")
            raise ConfigError(cause, f"{fault.remedy}; {UNDONE}") from None
        _show_saved(draft, save(draft, before))
    else:
        tell(f"There is nothing to add, so {config_path} is unchanged.")
    code = run_check(config_path, as_json=False)
    _show_next_step(config_path, code, is_running(data_dir), has_changed=bool(draft.tables))
    return code


def _open_draft(path: Path, kept: bytes) -> Draft:
    try:
        draft = Draft(path, kept)
    except ConfigError as fault:
        raise ConfigError(fault.cause, f"{fault.remedy}; {KEEPS_SETTINGS}") from None
    if draft.old:
        say(f"{path} exists, for the site {draft.old.site.id}. New devices are added to it.")
    elif data_dir := service_data_dir(path):
        draft.set("site", "data_dir", str(data_dir))
    return draft


def _data_dir(draft: Draft) -> Path:
    return draft.path.absolute().parent / str(draft.tables[0].values.get("data_dir", "data"))


def _describe_site(
    draft: Draft, site_id: str | None, zone: str | None, broker: str | None, given: list[Setting]
) -> None:
    """Take the settings that need no device, so that a mistake in them shows before the scan."""
    if site_id is not None:
        dialogue.set_id(draft, site_id)
    if zone is not None:
        dialogue.set_zone(draft, zone)
    if broker:
        draft.set_broker(broker)
    for name, key, text in given:
        if name.lower() in PLAIN_TABLES:
            draft.set(name, key, text)


def _complete_assets(
    draft: Draft, given: list[Setting], without: tuple[str, ...], *, asks: bool
) -> None:
    """Apply the flags, and ask for the rest. The grid comes last, since a load may take a meter."""
    for name in without:
        if name.lower() != "grid":
            draft.leave_out(name)
    # A `kind` makes an asset that no device proposed, so it comes before that asset's other keys.
    given = sorted(given, key=lambda each: each[1] != "kind")
    for name, key, text in given:
        if name.lower() not in (*PLAIN_TABLES, "grid"):
            draft.set(name, key, text)
    if asks:
        dialogue.ask_tables(draft)
    elif flags := _missing_flags(draft):
        raise _missing(flags, can_leave_out=any(each.missing for each in draft.group("assets")))
    for_grid = [each for each in given if each[0].lower() == "grid"]
    if (choices := draft.grid_choices()) and "grid" not in map(str.lower, without):
        meters = [name for name in choices if name in draft.meters()]
        is_open = asks and len(meters) > 1 and not for_grid
        if device := dialogue.ask_grid(choices) if is_open else choices[0]:
            draft.add_grid(device)
    for each in for_grid:
        draft.set(*each)


def _missing_flags(draft: Draft) -> list[str]:
    flags = {"id": "--id", "timezone": "--timezone", "key_file": "--key"}
    if any("timezone" in table.missing for table in draft.tables) and (zone := system_zone()):
        flags["timezone"] += f" (the system's is {zone})"
    return [
        flags.get(key) or f"--set {table.name}.{key}={'METER' if key == POWER else '...'}"
        for table in draft.tables
        for key in table.missing
    ]


def _missing(flags: list[str], *, can_leave_out: bool) -> ConfigError:
    remedy = "add that, " + "leave an asset out with --without, " * can_leave_out
    return ConfigError(f"missing {', '.join(flags)}", f"{remedy}or use a terminal; {UNDONE}")


def _show_saved(draft: Draft, copy: Path | None) -> None:
    assets = [
        f"{each.name} (from {each.values['device']})" if "device" in each.values else each.name
        for each in sorted(draft.group("assets"), key=lambda each: each.name != "grid")
    ]
    tell("")
    tell(f"{'Added to' if draft.old else 'Wrote'} {draft.path}")
    if assets:
        tell(f"  with the asset{'s' * (len(assets) > 1)} {', '.join(assets)}")
    for name in draft.secrets:
        tell(f"  and its secret in {draft.path.parent / name}")
    if copy:
        tell(f"The old file is kept as {copy}")
    tell("")


def _show_next_step(path: Path, code: int, is_up: bool, *, has_changed: bool) -> None:
    is_service = path.absolute() == DEFAULT_CONFIG

    def own(name: str) -> str:
        elsewhere = f"flexcast {name} --config {shlex.quote(str(path))}"
        return f"sudo flexcast {name}" if is_service else elsewhere

    tell("")
    if code:
        tell(f"Mend each problem above, then: {own('check')}")
    if has_changed or not is_up:
        verb = "restart" if is_up else "start"
        start = f"sudo systemctl {verb} flexcast" if is_service else own("run")
        tell(f"{verb.capitalize()} the agent: {start}")
    tell(f"See how it is:   {own('status')}")
