"""Opens sockets and serial ports. pymodbus would do it too, but hides why it failed."""

import errno
import socket
import termios

import serial

from drivers.device import SerialLink, TcpLink
from drivers.errors import DeviceError, PortBusy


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


def open_serial(link: SerialLink, timeout_s: float) -> serial.Serial:
    # A pseudo-terminal, such as a port shared over the network, has no parity and refuses one.
    is_virtual = link.identity.startswith("/dev/pts/")
    try:
        return serial.Serial(
            link.path,
            baudrate=link.baud,
            parity="N" if is_virtual else link.parity,
            stopbits=link.stop_bits,
            timeout=timeout_s,
            write_timeout=max(timeout_s, 1.0),
            exclusive=True,
        )
    except (OSError, ValueError, termios.error) as error:
        number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        remedy = f"stop that program (fuser -v {link} names it)"
        raise PortBusy(f"{link} is busy: another program has it open", remedy)
    if number == errno.ENOENT:
        remedy = "plug the adapter in, and use its name in /dev/serial/by-id"
        raise DeviceError(f"{link} does not exist", remedy)
    if number in (errno.EACCES, errno.EPERM):
        raise DeviceError(f"no permission to open {link}", "add this user to the group dialout")
    raise DeviceError(
        f"{link} cannot be opened as a serial port at {link.baud} baud, parity {link.parity}",
        "check the path, the line settings and the adapter",
    )
