"""Mosquitto on loopback, with a test's own settings."""

import getpass
import json
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from agent.demo.processes import find_mosquitto, running
from tests.support.commands import eventually

ACL = Path(__file__).parents[2] / "deploy" / "mosquitto.acl"


def logins(folder, *names, more_rules=""):
    """Settings for these users, whose password is s3cret, under the shipped access list."""
    users, rules = folder / "users", folder / "acl"
    users.touch()
    for name in names:
        subprocess.run(["mosquitto_passwd", "-b", users, name, "s3cret"], check=True)
    rules.write_text(ACL.read_text() + more_rules)
    return f"password_file {users}\nacl_file {rules}\n"


def forbid_subscriptions(folder, pattern):
    """Return settings that refuse these subscriptions. An `acl_file` grants every one."""
    plugins = [*Path("/usr/lib").glob("*/mosquitto_dynamic_security.so")]
    if not plugins:
        pytest.skip("needs Mosquitto's dynamic security plugin")
    allowed = ("publishClientSend", "publishClientReceive", "subscribe", "unsubscribe")
    refusal = {"acltype": "subscribePattern", "topic": pattern, "allow": False}
    rules = {
        "defaultACLAccess": dict.fromkeys(allowed, True),
        "roles": [{"rolename": "all", "acls": [refusal]}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "all"}]}],
        "anonymousGroup": "all",
        "clients": [],
    }
    path = folder / "security.json"
    path.write_text(json.dumps(rules))
    return f"allow_anonymous true\nplugin {plugins[0]}\nplugin_opt_config_file {path}"


@contextmanager
def mosquitto_on(folder, port, settings="allow_anonymous true", *, lasting=False):
    """A lasting one keeps its subscribers' sessions over a restart."""
    # Started by root, it would become a user who cannot read the test's folder.
    lines = [f"user {getpass.getuser()}", "max_queued_messages 0", f"listener {port} 127.0.0.1"]
    if lasting:
        lines += ["persistence true", f"persistence_location {folder}/"]
    path = folder / f"mosquitto-{port}.conf"
    path.write_text("\n".join([*lines, settings, ""]))

    def listens():
        assert process.poll() is None, path.with_suffix(".log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with running([find_mosquitto(), "-c", str(path)], path.with_suffix(".log")) as process:
        eventually(listens, pause=0.01)
        yield process
