"""Tries a site's devices, brokers and folder, for `flexcast check`."""

import os
import pwd
import stat
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from agent.common.errors import UserError
from agent.gateway.config.file import SERVICE_USER, ConfigFile, service_data_dir
from agent.gateway.config.setup import Setup
from agent.gateway.control.channel import ReadRequest, read_through_agent
from agent.gateway.control.report import Report
from agent.gateway.runtime.feeds import open_temporary_session, read_feed
from agent.gateway.tools.findings import OUTDATED, Finding, judge, with_model_code
from agent.gateway.tools.live_findings import ask_layout
from drivers.device import Device, Reading, SerialLink
from drivers.poller import READ_ONCE_TIMEOUT_S
from drivers.reader import read, reader_for

READ_TIMEOUT_S = READ_ONCE_TIMEOUT_S + 5
MOST_AT_ONCE = 4  # The agent serves at most eight callers at once.

Outcomes = dict[str, Reading | UserError]


def check_site(
    config: ConfigFile, setup: Setup, agent: Report | None
) -> tuple[list[Finding], Outcomes]:
    """Return the findings, and the devices' readings. `agent` is a running agent's report."""
    outcomes = read_all(config, setup)
    codes = read_all(config, setup, with_model_code(setup.devices, outcomes), model_codes=True)
    found = [Finding("configuration", "ok", f"{config.path} is valid")]
    found += judge(setup.layout(), setup.devices, outcomes, codes, agent_runs=agent is not None)
    found += [*check_brokers(setup), *check_data_folder(setup.data_dir)]
    if os.geteuid() == 0 and service_data_dir(config.path):
        found += check_access(config, setup, SERVICE_USER)
    if (told := ask_layout(config) if agent else None) and told[0].checksum != setup.checksum:
        found.append(OUTDATED)  # Its problems may be the very ones that the change mends.
    elif agent:
        # Only the agent sees what takes time to show, such as a stuck sensor.
        named = {each.subject for each in found if each.state == "problem"}
        lasting = [each for each in agent.problems if each.subject not in named]
        ill = {each.subject for each in lasting} & setup.site.assets.keys()
        found = [each for each in found if not (each.state == "ok" and each.subject in ill)]
        found += (Finding(each.subject, "problem", each.message, each.remedy) for each in lasting)
    return found, outcomes


def read_all(
    config: ConfigFile,
    setup: Setup,
    names: Collection[str] | None = None,
    *,
    model_codes: bool = False,
) -> Outcomes:
    """Read each device once, or only those named. With `model_codes`, read those instead."""
    feeds = {feed.device.name: feed for feed in setup.feeds}
    names = setup.devices if names is None else names
    links: dict[str, list[Device]] = {}
    for name in names:
        device = setup.devices[name]
        if model_codes:
            device = replace(device, profile=device.profile.of_model_codes())
        links.setdefault(name if name in feeds else device.link.identity, []).append(device)
    outcomes: Outcomes = {}

    def read_link(devices: list[Device]) -> None:
        reader = None if devices[0].name in feeds else reader_for(devices[0])
        for device in devices:
            name = device.name
            request = ReadRequest(
                config.tables.devices[name], str(config.folder), name, model_codes
            )
            try:
                outcomes[name] = read_through_agent(setup.data_dir, request, READ_TIMEOUT_S) or (
                    read(reader, device) if reader else read_feed(feeds[name])
                )
            except UserError as fault:
                outcomes[name] = fault
        if reader:
            reader.close()

    with ThreadPoolExecutor(MOST_AT_ONCE) as pool:
        list(pool.map(read_link, links.values()))
    return {name: outcomes[name] for name in names}


def check_brokers(setup: Setup) -> Iterator[Finding]:
    """Log in to each broker, without publishing anything."""
    for broker in (*setup.brokers, *setup.local_brokers):
        try:
            with closing(open_temporary_session(broker)):
                yield Finding("broker", "ok", f"{broker} accepts the login")
        except UserError as fault:
            yield Finding("broker", "problem", fault.cause, fault.remedy)


def check_data_folder(data_dir: Path) -> Iterator[Finding]:
    nearest = next(each for each in (data_dir, *data_dir.parents) if os.path.lexists(each))
    if not (os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()):
        remedy = "use sudo, or choose another data_dir"
        yield Finding("store", "problem", f"this user cannot write to {data_dir}", remedy)


def check_access(config: ConfigFile, setup: Setup, user_name: str) -> Iterator[Finding]:
    """Yield what the service's user cannot open. Root, who runs the check, can open anything."""
    try:
        user = pwd.getpwnam(user_name)
    except KeyError:
        return
    groups = os.getgrouplist(user_name, user.pw_gid)

    def is_barred(path: Path, needed: int) -> bool:
        with suppress(OSError):  # What is missing is named elsewhere.
            found = path.stat()
            shift = 6 if found.st_uid == user.pw_uid else 3 if found.st_gid in groups else 0
            return found.st_mode >> shift & needed != needed
        return False

    tables = config.tables
    settings = (tables.mqtt, tables.local_mqtt, tables.weather, *tables.devices.values())
    named = (v for each in settings for key, v in (each or {}).items() if key.endswith("_file"))
    for path in (config.path, *(config.folder / name for name in named)):
        if is_barred(path, stat.S_IROTH):
            message = f"the service's user {user_name} cannot read {path}"
            remedy = f"give it the group {user_name} and the mode 640"
            yield Finding("configuration", "problem", message, remedy)
    for name, device in setup.devices.items():
        link = device.link
        if isinstance(link, SerialLink) and is_barred(Path(link.path), stat.S_IROTH | stat.S_IWOTH):
            message = f"the service's user {user_name} cannot open {link}"
            remedy = "give it the group dialout and the mode 0660 with a udev rule"
            yield Finding(name, "problem", message, remedy)
