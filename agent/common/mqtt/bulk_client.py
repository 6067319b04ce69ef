"""A client for a flood of messages, which it reads and acknowledges many at a time."""

import re
from contextlib import suppress
from typing import NamedTuple, cast

from paho.mqtt.client import PUBACK, PUBLISH, CallbackOnMessage
from paho.mqtt.enums import MQTTErrorCode

from agent.common.mqtt.client import BoundedClient, MQTTMessage

READ_AHEAD_BYTES = 256 * 1024
KIND_AND_QOS, AT_QOS_1, RETAIN = 0b1111_0110, 0b0010, 0b0001  # bits of a packet's first byte
PUBLISH_AT_QOS_0, PUBLISH_AT_QOS_1 = int(PUBLISH), PUBLISH | AT_QOS_1
PUBACK_HEADER = bytes([PUBACK, 2])


class _Received(NamedTuple):
    """All that a session reads of an `MQTTMessage`, which is slow to make."""

    topic: str
    payload: bytes
    retain: bool


class BulkClient(BoundedClient):
    """paho makes about ten system calls for each message. This makes as many for dozens.

    It takes only whole, well-formed messages out of what it has read ahead. paho reads all else
    from the same bytes, so it still keeps the connection's state and finds every fault.
    """

    _ahead = b""
    _at = 0  # how much of `_ahead` has been used
    _own_prefixes: tuple[str, ...] = ()  # of the topics that may have a callback of their own

    def message_callback_add(self, sub: str, callback: CallbackOnMessage) -> None:
        super().message_callback_add(sub, callback)
        self._own_prefixes += (re.split("/?[+#]", sub)[0],)

    def _packet_read(self) -> MQTTErrorCode:
        if not (code := super()._packet_read()):
            self._read_ahead()
        # Nothing may be left over, because select() would not report it.
        while not code and self._at < len(self._ahead):
            self._take_messages()
            if self._at < len(self._ahead):
                code = super()._packet_read()
        return code

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._at == len(self._ahead):
            return super()._sock_recv(bufsize)
        piece = self._ahead[self._at : self._at + bufsize]
        self._at += len(piece)
        return piece

    def _read_ahead(self) -> None:
        pieces, room = [], READ_AHEAD_BYTES
        with suppress(OSError):  # If the connection has failed, paho's next read fails too.
            while room and (piece := super()._sock_recv(room)):
                pieces.append(piece)
                room -= len(piece)
        self._ahead, self._at = b"".join(pieces), 0

    def _take_messages(self) -> None:
        """Hand on the messages up to the next packet that is left to paho, and acknowledge them."""
        acknowledgements, on_message = [], self.on_message
        while found := _parse_publish(self._ahead, self._at):
            message, packet_id, self._at = found
            if on_message and not message.topic.startswith(self._own_prefixes):
                on_message(self, self._userdata, cast(MQTTMessage, message))
            else:  # paho's search for the callback is slow.
                self._handle_on_message(cast(MQTTMessage, message))
            if packet_id:
                acknowledgements.append(PUBACK_HEADER + packet_id)
        if acknowledgements:
            self._packet_queue(PUBACK, b"".join(acknowledgements), mid=0, qos=1)


def _parse_publish(data: bytes, at: int) -> tuple[_Received, bytes, int] | None:
    """Return the message at `at`, its packet id and its end, if it is whole and of QoS 0 or 1."""
    if len(data) < at + 4 or data[at] & KIND_AND_QOS not in (PUBLISH_AT_QOS_0, PUBLISH_AT_QOS_1):
        return None
    flags, length = data[at], 0
    for shift in (0, 7, 14):  # A length of four bytes is beyond READ_AHEAD_BYTES.
        at += 1
        length |= (data[at] & 0x7F) << shift
        if data[at] < 0x80:
            break
    else:
        return None
    topic_at, end = at + 3, at + 1 + length
    id_at = topic_at + int.from_bytes(data[at + 1 : topic_at])
    payload_at = id_at + 2 if flags & AT_QOS_1 else id_at
    if not topic_at < id_at <= payload_at <= end <= len(data):
        return None
    message = _Received(data[topic_at:id_at].decode(), data[payload_at:end], bool(flags & RETAIN))
    return message, data[id_at:payload_at], end
