"""Opens sockets and serial ports. pymodbus would do it too, but hides why it failed."""

import errno
import fcntl
import grp
import os
import socket
import stat
import sys
import termios
from contextlib import suppress
from pathlib import Path

import serial

from drivers.device import SerialLink, TcpLink
from drivers.errors import DeviceError, PortBusy

PSEUDO_TERMINALS = "/dev/pts/"
TIOCGEXCL = 0x80045440  # Linux's request for whether a terminal is in exclusive mode


def open_socket(link: TcpLink, timeout_s: float) -> socket.socket:
    try:
        return socket.create_connection((link.host, link.port), timeout_s)
    except (socket.gaierror, UnicodeError):
        raise DeviceError(
            f"the host name {link.host} is not known", "check its spelling, or use the IP address"
        ) from None
    except ConnectionRefusedError:
        raise DeviceError(
            f"{link} refuses the connection",
            "check the port, that Modbus TCP is switched on, and that no other client holds it",
        ) from None
    except OSError as error:
        raise DeviceError(
            f"cannot reach {link} ({error.strerror or 'timed out'})",
            "check the address, and the device's power and network cable",
        ) from None


class _ExclusivePort(serial.Serial):
    """A port in the kernel's exclusive mode. pyserial's lock stops only those who ask for it."""

    _is_claimed = False

    def claim(self, *, is_virtual: bool) -> None:
        handle = self.fileno()
        if not is_virtual and _is_exclusive(handle):  # The kernel lets root in regardless.
            self.close()
            raise OSError(errno.EBUSY, "exclusive")
        with suppress(OSError):
            fcntl.ioctl(handle, termios.TIOCEXCL)
            self._is_claimed = True
        # On a pseudo-terminal the mode outlives a killed process, and must not shut out the next.
        if is_virtual and not _can_open(self.port or ""):
            self._release()

    def close(self) -> None:
        self._release()
        super().close()

    def _release(self) -> None:
        if self._is_claimed:
            self._is_claimed = False
            with suppress(OSError):
                fcntl.ioctl(self.fileno(), termios.TIOCNXCL)


def _is_exclusive(handle: int) -> bool:
    with suppress(OSError):
        return sys.platform == "linux" and any(fcntl.ioctl(handle, TIOCGEXCL, bytes(4)))
    return False


def _can_open(path: str) -> bool:
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


def other_reader_advice(link: object) -> str:
    """Return a remedy for lost frames. Nothing shuts out a program that opened the port first."""
    return f"sudo fuser -v {link} shows if another program reads it"


def open_serial(link: SerialLink, timeout_s: float) -> serial.Serial:
    # A pseudo-terminal, such as a port shared over the network, has no parity and refuses one.
    is_virtual = link.identity.startswith(PSEUDO_TERMINALS)
    try:
        port = _ExclusivePort(
            link.path,
            baudrate=link.baud,
            parity="N" if is_virtual else link.parity,
            stopbits=link.stop_bits,
            timeout=timeout_s,
            write_timeout=max(timeout_s, 1.0),
            exclusive=True,
        )
        port.claim(is_virtual=is_virtual)
        return port
    except (OSError, ValueError, termios.error) as error:
        number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        remedy = f"stop that program (fuser -v {link} names it)"
        raise PortBusy(f"{link} is busy: another program has it open", remedy)
    if number == errno.ENOENT:
        remedy = "plug the adapter in, and use its name in /dev/serial/by-id"
        raise DeviceError(f"{link} does not exist", remedy)
    if number in (errno.EACCES, errno.EPERM):
        raise DeviceError(f"no permission to open {link}", _permission_remedy(link.path))
    raise DeviceError(
        f"{link} cannot be opened as a serial port at {link.baud} baud, parity {link.parity}",
        "check the path, the line settings and the adapter",
    )


def _permission_remedy(path: str) -> str:
    """Name the port's own group. It is mostly dialout, but a udev rule may choose another."""
    try:
        status = Path(path).stat()
        group = grp.getgrgid(status.st_gid).gr_name
    except (OSError, KeyError):
        return f"add this user to the group that ls -lL {path} shows"
    needed = stat.S_IRGRP | stat.S_IWGRP
    if group == "root" or status.st_mode & needed != needed:
        return "give it the group dialout and the mode 0660 with a udev rule"
    return f"add this user to the group {group}, then log in again or restart the agent"
