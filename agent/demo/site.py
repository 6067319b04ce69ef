"""Sets the demo up: servers, a configuration, and a store that has seen the home's last weeks."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from agent.common.errors import UserError
from agent.demo.home import ASSETS, PROFILES, ROOM_PROFILE, Home, Source
from agent.demo.relays import Relays
from agent.demo.servers import SimulatedDevice, serving
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import Setup, load_setup
from agent.gateway.config.wiring import series_values
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import StateSaver, row_of
from agent.gateway.store.database import Store
from drivers.device import Values
from drivers.profile import load_profile
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

SITE = "demo"
HISTORY_STEP_S = 300
SCORED_S, SCORED_EVERY_S = 7 * DAY_S, 25 * HOUR_S


@dataclass
class DemoSite:
    """The simulated home, its Modbus servers, and the agent's configuration for them."""

    config: Path
    setup: Setup
    home: Home
    devices: dict[str, SimulatedDevice]
    time_s: float = 0.0  # The home has been simulated up to this time.

    def __post_init__(self) -> None:
        self.relays = Relays(self.home)

    def simulate_history(
        self, start_s: float, progress: Callable[[float], None] = lambda _share: None
    ) -> Pipeline:
        """Run the home up to now through the agent's own pipeline. Store that, and return it."""
        self.time_s = start_s - start_s % STEP_S
        pipeline = Pipeline(self.setup.site, self.time_s)
        quarters = []
        while self.time_s <= (now_s := time.time()):
            progress((self.time_s - start_s) / (now_s - start_s))
            length_s = min(HISTORY_STEP_S, now_s - self.time_s + 1)
            shown = self._serve(self.home.step(self.time_s, length_s))
            pipeline.observe(self.time_s, self.readings(shown), STEP_S)
            # The last full quarter hour is left for the agent, so that it has one to publish.
            quarters += pipeline.advance(min(self.time_s, now_s - STEP_S))
            if self.time_s % SCORED_EVERY_S == 0 and now_s - self.time_s < SCORED_S:
                pipeline.outlook(self.time_s)  # This gives the agent forecasts to score.
            self.time_s += length_s
        self.setup.data_dir.mkdir()
        with closing(Store(self.setup.data_dir)) as store:
            saver = StateSaver(store, pipeline)
            store.add(map(row_of, quarters))
            saver.save()
            if saver.problem:
                raise UserError(saver.problem.message, saver.problem.remedy)
        return pipeline

    def catch_up(self) -> None:
        """Run the home up to now, and show its values on the servers."""
        while (behind_s := time.time() - self.time_s) >= 1:
            length_s = min(behind_s, HISTORY_STEP_S)
            self.relays.switch(self.time_s)
            self._serve(self.home.step(self.time_s, length_s))
            self.time_s += length_s

    def readings(self, shown: dict[str, Values]) -> Values:
        """Return what the devices show by series, as the agent would read it."""
        readings: Values = {}
        for name, values in shown.items():
            points = dict.fromkeys(self.devices[name].profile.points) | values
            readings |= series_values(self.setup.wires, name, points)
        return readings

    def fork(self) -> "DemoSite":
        """Return a site with a copy of the home, which can run ahead while this one stays now."""
        return replace(self, home=deepcopy(self.home))

    def _serve(self, shown: dict[str, Values]) -> dict[str, Values]:
        for name, values in shown.items():
            self.devices[name].values = values
        return shown


@contextmanager
def serve_site(folder: Path, url: str, zone: str, load: Source, draw: Source) -> Iterator[DemoSite]:
    """Serve the home's devices during the block, and write their configuration into `folder`."""
    profiles = PROFILES | {"room": "room-sensor.toml"}
    (folder / profiles["room"]).write_text(ROOM_PROFILE, encoding="utf-8")
    devices = {name: SimulatedDevice(load_profile(each, folder)) for name, each in profiles.items()}
    with serving(list(devices.values())):
        text = f'[site]\nid = "{SITE}"\ntimezone = {json.dumps(zone)}\n' + _mqtt_table(folder, url)
        for name, device in devices.items():
            text += f'\n[devices.{name}]\nprofile = "{profiles[name]}"\n'
            text += f'host = "127.0.0.1"\nport = {device.port}\n'
        config = folder / "site.toml"
        config.write_text(text + ASSETS, encoding="utf-8")
        setup = load_setup(read_config(config))
        yield DemoSite(config, setup, Home(setup.site.calendar, load, draw), devices)


def split_login(url: str) -> tuple[str, str, str]:
    """Return the URL without its login, then the user name and the password."""
    scheme, separator, rest = url.partition("://")
    login, _, address = rest.rpartition("@")
    username, _, password = login.partition(":")
    return scheme + separator + address, unquote(username), unquote(password)


def _mqtt_table(folder: Path, url: str) -> str:
    url, username, password = split_login(url)
    text = f"\n[mqtt]\nurl = {json.dumps(url)}\n"
    if username:
        text += f"username = {json.dumps(username, ensure_ascii=False)}\n"
    if password:
        (folder / "mqtt.secret").write_text(password, encoding="utf-8")
        text += 'password_file = "mqtt.secret"\n'
    return text
