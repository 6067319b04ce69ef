"""Who may open a serial port, and what is said when that fails."""

import fcntl
import grp
import os
import sys
import termios
from contextlib import closing
from dataclasses import replace

import pytest

from drivers import ports
from drivers.device import Device, SerialLink
from drivers.errors import DeviceError, PortBusy
from drivers.ports import open_serial
from drivers.profile import load_profile
from drivers.reader import read_device
from tests.support.meters import Port

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's rules")
TIOCGEXCL = 0x80045440


@pytest.fixture
def terminal():
    """A pseudo-terminal's link, and a handle that another program has on it."""
    master, slave = os.openpty()
    yield SerialLink(os.ttyname(slave), 9600, "N", 1), slave
    os.close(master)
    os.close(slave)


@pytest.fixture
def adapter(terminal, monkeypatch):
    monkeypatch.setattr(ports, "PSEUDO_TERMINALS", "/nowhere", raising=False)
    return terminal


def is_exclusive(handle):
    return any(fcntl.ioctl(handle, TIOCGEXCL, bytes(4)))


def test_an_open_port_is_shut_to_programs_that_take_no_lock(adapter):
    link, other = adapter
    with closing(open_serial(link, 1)):
        assert is_exclusive(other)
        with pytest.raises(PortBusy):
            open_serial(link, 1)
        assert is_exclusive(other)
    assert not is_exclusive(other)


def test_even_root_leaves_a_port_to_a_program_that_has_claimed_it(adapter):
    link, other = adapter
    fcntl.ioctl(other, termios.TIOCEXCL)
    with pytest.raises(PortBusy, match="fuser"):
        open_serial(link, 1)
    assert is_exclusive(other)


def test_a_killed_agent_is_not_shut_out_of_a_pseudo_terminal(terminal, monkeypatch):
    link, other = terminal

    def open_as_a_user(*arguments, as_root=os.open):
        if is_exclusive(other):
            raise OSError(16, "Device or resource busy")
        return as_root(*arguments)

    monkeypatch.setattr("os.open", open_as_a_user)
    with closing(open_serial(link, 1)):
        assert not is_exclusive(other)


@pytest.mark.parametrize(("profile", "sent"), [("sml", b""), ("sml", b"noise"), ("abb-b23", b"")])
def test_missing_or_garbled_frames_suggest_another_reader(profile, sent):
    with Port(sent, rest_s=0.02) as port:
        link = SerialLink(port.path, 9600, "N", 1)
        with pytest.raises(DeviceError, match=f"fuser -v {port.path}"):
            read_device(Device("", load_profile(profile), link, 1, 1, timeout_s=0.2))


@pytest.mark.parametrize(
    ("group", "mode", "told"),
    [("plugdev", 0o660, "to the group plugdev"), ("root", 0o660, "udev"), ("tty", 0o620, "udev")],
)
def test_a_port_without_permission_names_its_own_group(
    terminal, tmp_path, monkeypatch, group, mode, told
):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    link, handle = terminal
    os.fchmod(handle, mode)
    (tmp_path / "by-id").symlink_to(link.path)
    groups = {os.fstat(handle).st_gid: grp.struct_group((group, "x", 0, []))}
    with monkeypatch.context() as patch, pytest.raises(DeviceError, match=f"no permission.*{told}"):
        patch.setattr("os.open", refuse)  # Root may open anything.
        patch.setattr("grp.getgrgid", groups.__getitem__)
        open_serial(replace(link, path=str(tmp_path / "by-id")), 1)
