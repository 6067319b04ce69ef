"""The unit, and the installer under a scratch root with stand-ins for the system's commands."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the installer is for Linux")
STAND_INS = {
    **dict.fromkeys(
        ("useradd", "usermod", "chgrp", "sleep", "sync", "apt-get"), 'echo "$0 $*" >>"$ROOT/calls"'
    ),
    "getent": '[ "$1" = group ] && [ "$2" != "$MISSING_GROUP" ]',
    # A bad release migrates the store, and then fails.
    "systemctl": """echo "systemctl $*" >>"$ROOT/calls"
        if [ "$1" = restart ] && [ "$("$ROOT/usr/local/bin/flexcast" --version)" = bad ]; then
            echo migrated >"$ROOT/var/lib/flexcast/flexcast.db"; exit 1
        fi""",
}
PYTHON = """[ "$2" = venv ] || exit 0
    mkdir "$3/bin"
    printf '#!/bin/sh\\n[ %s != missing ]\\n' "$RELEASE" >"$3/bin/pip"
    printf '#!/bin/sh\\necho %s\\n' "$RELEASE" >"$3/bin/flexcast"
    chmod +x "$3"/bin/*"""


def installer(root, stand_ins):
    (root / "bin").mkdir()
    for name, script in stand_ins.items():
        (root / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (root / "bin" / name).chmod(0o755)

    def install(*options, release=""):
        path = f"{root}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}"
        env = os.environ | {"PATH": path, "ROOT": str(root), "RELEASE": release}
        command = [DEPLOY / "install.sh", "--root", root, *options]
        return subprocess.run(command, env=env, capture_output=True, text=True)

    return install


def version(root):
    return subprocess.check_output([root / "usr/local/bin/flexcast", "--version"], text=True)


def test_it_installs_upgrades_goes_back_and_uninstalls_keeping_data(tmp_path):
    install = installer(tmp_path, STAND_INS | {"python3": PYTHON})
    config, store = tmp_path / "etc/flexcast/site.toml", tmp_path / "var/lib/flexcast/flexcast.db"
    assert install(release="one").stdout.endswith("sudo flexcast init\n")
    assert not config.exists()
    assert "useradd --system" in (tmp_path / "calls").read_text()
    config.write_text("mine")
    store.parent.mkdir(parents=True)
    store.write_text("history")
    assert "It is running" in install(release="two").stdout
    for release, told in (("bad", "the old one is back"), ("missing", "nothing was changed")):
        result = install(release=release)
        assert result.returncode == 1
        assert told in result.stderr
        assert version(tmp_path) == "two\n"
    assert len(list(tmp_path.glob("opt/flexcast/release-*"))) == 1
    assert install("--uninstall").returncode == 0
    assert not [*tmp_path.glob("opt/*"), *tmp_path.glob("etc/systemd/system/*")]
    assert (config.read_text(), store.read_text()) == ("mine", "history")


@pytest.mark.parametrize(
    ("missing", "joined"), [("", ["dialout", "plugdev"]), ("plugdev", ["dialout"])]
)
def test_the_user_joins_the_ports_groups_that_exist(tmp_path, monkeypatch, missing, joined):
    monkeypatch.setenv("MISSING_GROUP", missing)
    assert installer(tmp_path, STAND_INS | {"python3": PYTHON})(release="one").returncode == 0
    calls = (tmp_path / "calls").read_text()
    assert re.findall(r"usermod --append --groups (\w+) flexcast", calls) == joined


@pytest.mark.skipif(not os.environ.get("FLEXCAST_TEST_ALL"), reason="needs a package index")
def test_it_installs_from_a_folder_of_wheels(tmp_path):
    wheels = tmp_path / "wheels"
    build = [
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "-q",
        "-w",
        wheels,
        f"{DEPLOY.parent}[encrypted]",
    ]
    subprocess.run(build, check=True)
    result = installer(tmp_path, STAND_INS)("--wheels", wheels)
    assert result.returncode == 0, result.stderr
    assert version(tmp_path).startswith("flexcast, version")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_unit_is_valid_and_hardened(tmp_path):
    unit, text = tmp_path / "flexcast.service", (DEPLOY / "flexcast.service").read_text()
    unit.write_text(text.replace("/opt/flexcast/current/bin", str(Path(sys.executable).parent)))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0
    assert "flexcast" not in verified.stderr
    security = ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit]
    assert subprocess.run(security, capture_output=True).returncode == 0
