"""paho's client, made to fit a small gateway."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

# The largest input and the longest topic, and then some: what is cut is still too large.
LARGEST_PACKET_BYTES = 384 * 1024
PIECE_BYTES = 64 * 1024


@contextmanager
def _without_web_client() -> Iterator[None]:
    """paho imports urllib.request, which takes megabytes, but uses it only beside PySocks."""
    name = "urllib.request"
    is_needless = name not in sys.modules and not importlib.util.find_spec("socks")
    if is_needless:
        sys.modules[name] = ModuleType(name)
    try:
        yield
    finally:
        if is_needless:
            del sys.modules[name]


with _without_web_client():
    from paho.mqtt.client import Client, MQTTMessage, MQTTv311

__all__ = ["BoundedClient", "MQTTMessage", "MQTTv311"]


class BoundedClient(Client):
    """MQTT 3.1.1 cannot refuse a message, and paho would hold all 256 MB. This keeps its start."""

    discarded_bytes = 0

    def release(self) -> None:
        """paho keeps a pair of sockets until it is collected, and its select() fails past 1024."""
        self._reset_sockets(sockpair_only=True)

    def _sock_recv(self, bufsize: int) -> bytes:
        packet = self._in_packet["packet"]
        if len(packet) > LARGEST_PACKET_BYTES:
            self.discarded_bytes += len(packet) - LARGEST_PACKET_BYTES
            del packet[LARGEST_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, PIECE_BYTES))
