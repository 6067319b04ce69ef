"""The Unix socket through which commands ask the running agent. One JSON request, one reply."""

import os
import socket
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from agent.common.data_folder import AlreadyRunning
from agent.common.errors import DeviceError, UserError
from drivers.device import Reading

FILE_NAME = "agent.sock"
LONGEST_ADDRESS_BYTES = 100
LARGEST_MESSAGE_BYTES = 1 << 20
MOST_CALLERS = 8
CALLER_TIMEOUT_S = 2.0
LEARNING_S = 45.0


class StatusRequest(Struct, tag="status"):
    pass


class ReadRequest(Struct, tag="read"):
    settings: dict[str, Any]  # These are the keys of a [devices] table.
    folder: str  # The caller's relative paths start here.
    name: str = ""  # This is the device's name in the configuration, if it has one.
    model_codes: bool = False  # Read the registers that name its model, and not its points.


class ReadReply(Struct):
    """Holds a reading or a fault, or neither if the agent does not use that bus."""

    reading: Reading | None = None
    fault: tuple[str, str] | None = None


class OutlookRequest(Struct, tag="outlook"):
    """Asks for the forecasts and offers that were issued last, by topic."""


class LayoutRequest(Struct, tag="layout"):
    """Asks for the site's layout, and for the last reading of each device that is up."""


class LearnRequest(Struct, tag="learn"):
    """Says that history was imported. The reply is whether the agent learnt it in time."""


Request = StatusRequest | ReadRequest | OutlookRequest | LayoutRequest | LearnRequest


class NoAnswer(UserError):
    """An agent exists, but it hangs."""


def ask(folder: Path, request: Request, timeout_s: float) -> bytes | None:
    """Return the agent's reply, or None if no agent runs on the folder."""
    try:
        with _connect(folder, timeout_s) as line:
            line.sendall(msgspec.json.encode(request))
            line.shutdown(socket.SHUT_WR)
            return _receive(line) or None
    except (FileNotFoundError, NotADirectoryError, ConnectionError):
        return None
    except PermissionError:
        raise UserError(f"no permission to ask the agent in {folder}", "use sudo") from None
    except OSError:
        raise NoAnswer("the agent does not answer", "restart it") from None


def read_through_agent(data_dir: Path, request: ReadRequest, timeout_s: float) -> Reading | None:
    """Have the running agent read a device. Return None if no agent holds that link."""
    answer = ask(data_dir, request, timeout_s)
    reply = msgspec.json.decode(answer, type=ReadReply) if answer else ReadReply()
    if reply.fault:
        raise DeviceError(*reply.fault)
    return reply.reading


def is_running(folder: Path) -> bool:
    """Return whether an agent that this user may ask runs on the folder."""
    try:
        with _connect(folder, CALLER_TIMEOUT_S):
            return True
    except OSError:
        return False


@contextmanager
def serve_requests(folder: Path, answer: Callable[[Request], object]) -> Iterator[threading.Thread]:
    """Answer requests in a thread. The caller must hold the folder: an old socket is replaced."""
    path = folder / FILE_NAME
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            path.unlink(missing_ok=True)
            with _address(folder) as address:
                listener.bind(address)
        except OSError:
            try:
                listener.bind(_abstract_address(folder))
            except OSError:
                raise AlreadyRunning(folder) from None
        with suppress(OSError):
            path.chmod(0o660)
        listener.listen(MOST_CALLERS)
        thread = threading.Thread(target=_accept, args=(listener, answer), daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            with suppress(OSError):
                path.unlink()


@contextmanager
def _connect(folder: Path, timeout_s: float) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as line:
        line.settimeout(timeout_s)
        try:
            with _address(folder) as address:
                line.connect(address)
        except (FileNotFoundError, ConnectionError):
            if sys.platform != "linux":
                raise
            line.connect(_abstract_address(folder))
            if not _is_trusted(line) and _peer_uid(line) != folder.stat().st_uid:
                raise ConnectionRefusedError from None
        yield line


def _abstract_address(folder: Path) -> str:
    """Return an address in Linux's abstract namespace, for a disk that is full or read-only."""
    return f"\0flexcast-{zlib.crc32(bytes(folder.resolve())):08x}"


def _peer_uid(line: socket.socket) -> int:
    credentials = line.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)  # pid, uid, gid
    return int.from_bytes(credentials[4:8], sys.byteorder)


def _is_trusted(line: socket.socket) -> bool:
    """Return whether the peer is root or this user. No file permissions guard this socket."""
    return _peer_uid(line) in (0, os.getuid())


def _accept(listener: socket.socket, answer: Callable[[Request], object]) -> None:
    places = threading.Semaphore(MOST_CALLERS)

    def serve(line: socket.socket) -> None:
        try:
            with line, suppress(OSError, msgspec.DecodeError, UnicodeError, RecursionError):
                if is_abstract and not _is_trusted(line):
                    return
                line.settimeout(CALLER_TIMEOUT_S)
                request = msgspec.json.decode(_receive(line), type=Request)
                line.sendall(msgspec.json.encode(answer(request)))
        finally:
            places.release()

    with suppress(OSError):  # The listener is closed at shutdown.
        is_abstract = isinstance(listener.getsockname(), bytes)
        while places.acquire():
            threading.Thread(target=serve, args=(listener.accept()[0],), daemon=True).start()


def _receive(line: socket.socket) -> bytes:
    with line.makefile("rb") as stream:
        return stream.read(LARGEST_MESSAGE_BYTES)


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """Yield the socket's path. One that is too long is shortened through /proc."""
    if len(bytes(folder / FILE_NAME)) <= LONGEST_ADDRESS_BYTES:
        yield str(folder / FILE_NAME)
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{handle}/{FILE_NAME}"
    finally:
        os.close(handle)
