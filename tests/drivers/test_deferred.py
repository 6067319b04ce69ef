"""A deferred module costs nothing until it is used, and is then the real one."""

import subprocess
import sys

import pytest

AGENT = "import sys, agent.cli.commands.run, drivers.modbus.bus\n"


def output(code):
    return subprocess.check_output([sys.executable, "-c", AGENT + code], text=True).split()


def test_the_agent_leaves_out_what_its_libraries_import_but_do_not_need():
    unused = {
        *("asyncio.events", "pymodbus.client.tls", "http.client", "_hashlib"),
        *("difflib", "subprocess", "tempfile"),
    }
    code = """from pymodbus.client import ModbusSerialClient, ModbusTcpClient
ModbusTcpClient("127.0.0.1"), ModbusSerialClient("none")
print(*sys.modules)"""
    assert not unused & set(output(code))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("import asyncio; print(asyncio.run(asyncio.sleep(0, 'ran')))", "ran"),
        ("from asyncio import *; print(run(sleep(0, 'ran')))", "ran"),
        ("from asyncio.tasks import sleep; import asyncio; print(asyncio.sleep is sleep)", "True"),
        ("import asyncio; print(asyncio.subprocess.PIPE)", "-1"),
        ("import urllib.request; print(urllib.request.Request('http://a/b').host)", "a"),
        ("from hashlib import sha1; print(sha1(b'').hexdigest()[:8])", "da39a3ee"),
        ("from pymodbus.client import ModbusUdpClient as C; print(C.__name__)", "ModbusUdpClient"),
        ("import hashlib; print(hasattr(hashlib, 'no_such_name'))", "False"),
    ],
)
def test_a_deferred_module_works_however_it_is_reached(code, expected):
    assert output(code) == [expected]


def test_the_service_runs_without_the_parser_and_with_its_holidays(tmp_path):
    config = tmp_path / "site.toml"
    site = '[site]\nid = "home"\ntimezone = "Europe/Vienna"\nholidays = "AT-4"\n'
    device = '[devices.meter]\nprofile = "eastron-sdm630"\nhost = "127.0.0.1"\n'
    config.write_text(site + device + '[assets.grid]\nkind = "grid"\ndevice = "meter"\n')
    code = """import sys, flexcast
from agent.gateway.runtime import agent
agent.run = lambda setup, *_: print(setup.site.calendar.describe(20089)[0], *sys.modules)
flexcast.main()"""
    command = [sys.executable, "-c", code, "run", "--config", config]
    loaded = subprocess.check_output(command, text=True).split()
    assert loaded[0] == "6"  # New Year's Day counts as a Sunday.
    assert not {"click.core", "dateutil.tz.tz", "tempfile"} & set(loaded)
