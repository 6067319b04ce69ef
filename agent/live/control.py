"""The Unix socket through which commands ask the running agent. One JSON request, one reply."""

import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from drivers.device import Reading
from drivers.errors import Fault

FILE_NAME = "agent.sock"
LONGEST_ADDRESS_BYTES = 100
LARGEST_MESSAGE_BYTES = 1 << 20
MOST_CALLERS = 8
CALLER_TIMEOUT_S = 2.0


class StatusRequest(Struct, tag="status"):
    pass


class ReadRequest(Struct, tag="read"):
    settings: dict[str, Any]  # as in a [devices] table
    folder: str  # where the caller's relative paths start
    name: str = ""  # in the configuration, if it is there


class ReadReply(Struct):
    """Neither is set if the agent does not hold that bus."""

    reading: Reading | None = None
    fault: tuple[str, str] | None = None


Request = StatusRequest | ReadRequest


class NoAnswer(Fault):
    """An agent exists, but it hangs."""


def ask(folder: Path, request: Request, timeout_s: float) -> bytes | None:
    """None if no agent runs on the folder."""
    with socket.socket(socket.AF_UNIX) as line:
        line.settimeout(timeout_s)
        try:
            with _address(folder) as address:
                line.connect(address)
            line.sendall(msgspec.json.encode(request))
            line.shutdown(socket.SHUT_WR)
            return _receive(line) or None
        except (FileNotFoundError, NotADirectoryError, ConnectionError):
            return None
        except PermissionError:
            raise Fault(f"no permission to ask the agent in {folder}", "use sudo") from None
        except OSError:
            raise NoAnswer("the agent does not answer", "restart it") from None


@contextmanager
def answering(folder: Path, answer: Callable[[Request], object]) -> Iterator[None]:
    """The caller must own the folder: a socket left there is replaced."""
    path = folder / FILE_NAME
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            path.unlink(missing_ok=True)
            with _address(folder) as address:
                listener.bind(address)
            path.chmod(0o660)
        except OSError as error:
            raise Fault(
                f"cannot create {path}: {error.strerror}", "choose another data_dir"
            ) from None
        listener.listen(MOST_CALLERS)
        threading.Thread(target=_accept, args=(listener, answer), daemon=True).start()
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _accept(listener: socket.socket, answer: Callable[[Request], object]) -> None:
    places = threading.Semaphore(MOST_CALLERS)

    def serve(line: socket.socket) -> None:
        try:
            with line, suppress(OSError, msgspec.DecodeError):
                line.settimeout(CALLER_TIMEOUT_S)
                request = msgspec.json.decode(_receive(line), type=Request)
                line.sendall(msgspec.json.encode(answer(request)))
        finally:
            places.release()

    with suppress(OSError):  # closed at shutdown
        while places.acquire():
            threading.Thread(target=serve, args=(listener.accept()[0],), daemon=True).start()


def _receive(line: socket.socket) -> bytes:
    with line.makefile("rb") as stream:
        return stream.read(LARGEST_MESSAGE_BYTES)


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A socket's path must be short. Linux offers a short way to any open folder."""
    if len(bytes(folder / FILE_NAME)) <= LONGEST_ADDRESS_BYTES:
        yield str(folder / FILE_NAME)
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{handle}/{FILE_NAME}"
    finally:
        os.close(handle)
