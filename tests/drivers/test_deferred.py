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
