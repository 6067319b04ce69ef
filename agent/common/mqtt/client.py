"""paho's client, with its memory bounded to fit a small gateway."""

from paho.mqtt.client import Client, MQTTMessage, MQTTv311
from paho.mqtt.enums import MQTTErrorCode

# This exceeds the largest input plus the longest topic, so a message that is cut is still refused.
LARGEST_PACKET_BYTES = 384 * 1024
PIECE_BYTES = 64 * 1024

__all__ = ["BoundedClient", "MQTTMessage", "MQTTv311"]


class BoundedClient(Client):
    """Keeps only the start of a huge message: MQTT 3.1.1 cannot refuse one of 256 MB."""

    discarded_bytes = 0
    unanswered_pings = 0

    def ping(self) -> None:
        self._send_pingreq()

    def release(self) -> None:
        """Close paho's socket pair now. Left open, they pile up until select() fails at 1024."""
        self._reset_sockets(sockpair_only=True)

    def _send_pingreq(self) -> MQTTErrorCode:
        self.unanswered_pings += 1
        return super()._send_pingreq()

    def _handle_pingresp(self) -> MQTTErrorCode:
        self.unanswered_pings = max(self.unanswered_pings - 1, 0)
        return super()._handle_pingresp()

    def _sock_recv(self, bufsize: int) -> bytes:
        packet = self._in_packet["packet"]
        if len(packet) > LARGEST_PACKET_BYTES:
            self.discarded_bytes += len(packet) - LARGEST_PACKET_BYTES
            del packet[LARGEST_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, PIECE_BYTES))
