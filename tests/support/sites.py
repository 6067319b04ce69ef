from datetime import UTC, datetime

from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site

MONDAY = int(datetime(2027, 1, 4, tzinfo=UTC).timestamp())
# What the clock shows when a test begins: an ordinary Tuesday, early in a quarter hour.
TEST_START_S = int(datetime(2026, 11, 17, 10, 1, tzinfo=UTC).timestamp())
SITE = '[site]\nid = "home-17"\ntimezone = "Europe/Vienna"\nholidays = "AT-4"\n'
GRID = '[assets.grid]\nkind = "grid"\ndevice = "meter"\n'
PUMP = '[assets.pump]\nkind = "heat_pump"\ndevice = "idm"\n'
BOILER = """[assets.boiler]
kind = "boiler"
device = "heater"
volume_l = 200
heater_kw = 3.0
setpoint_c = 60
max_c = 75
sensor_heights = [0.25, 0.75]
"""
PROFILES = {"meter": "eastron-sdm630", "heater": "askoma-askoheat", "idm": "idm-navigator"}


def device(name, where, period_s=0.1):
    """`where` is a TCP port on loopback, or a serial port's path."""
    link = (
        f'serial = "{where}"' if isinstance(where, str) else f'host = "127.0.0.1"\nport = {where}'
    )
    return f'[devices.{name}]\nprofile = "{PROFILES[name]}"\n{link}\nperiod_s = {period_s}\n'


def mqtt(port):
    return f'[mqtt]\nurl = "mqtt://127.0.0.1:{port}"\n'


def write_config(folder, *tables):
    path = folder / "site.toml"
    path.write_text("\n".join((SITE, *tables)))
    return path


def site(folder, *tables):
    return load_site(read_config(write_config(folder, *tables)))


def stamp(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def write_series(path, columns, step_s, start_s=MONDAY):
    rows = [
        ",".join([stamp(start_s + n * step_s), *("" if v != v else f"{v:.6g}" for v in values)])
        for n, values in enumerate(zip(*columns.values(), strict=True))
    ]
    path.write_text("\n".join([",".join(["time", *columns]), *rows, ""]))
    return path
