"""The suite does the same on any day, in any process, and beside other runs."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from tests.support.ports import free_port
from tests.support.sites import TEST_START_S

ROOT = Path(__file__).parents[1]


def collected_ids(hash_seed, shift_s):
    settings = {"PYTHONHASHSEED": str(hash_seed), "FLEXCAST_TEST_SHIFT_S": str(shift_s)}
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:cacheprovider"]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | settings, text=True)
    return [line for line in output.splitlines() if "::" in line]


def test_collection_gives_the_same_ids_at_another_time_and_with_another_hash_seed():
    """Parallel workers refuse to start if they have collected different tests."""
    first = collected_ids(1, 0)
    assert len(first) > 500
    assert collected_ids(2, 200.4 * 86400) == first


def test_a_test_and_its_processes_start_at_the_fixed_date():
    child_s = subprocess.check_output([sys.executable, "-c", "import time; print(time.time())"])
    assert TEST_START_S <= float(child_s) <= time.time() < TEST_START_S + 3600


def test_a_free_port_refuses_connections_and_takes_a_server_again_and_again():
    address = ("127.0.0.1", free_port())
    for _ in range(2):
        with socket.socket() as client:
            assert client.connect_ex(address) != 0
        with socket.create_server(address), socket.create_connection(address):
            pass
