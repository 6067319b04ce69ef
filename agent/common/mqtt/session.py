"""One connection to one broker. The caller's thread drives it: paho starts none."""

import select
import socket
import ssl
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from agent.common.contract.site import Message
from agent.common.errors import UserError
from agent.common.mqtt.client import BoundedClient, MQTTMessage, MQTTv311
from agent.common.mqtt.settings import Broker

KEEPALIVE_S = 60
CONNECT_TIMEOUT_S = 5.0
REPLY_TIMEOUT_S = 30.0
PROMPT_REPLY_S = 10.0
LONGEST_FLOOD_S = 900.0  # for so long, incoming messages may hold up a reply
REPEAT_AFTER_S = 0.5
FILTERS_PER_PACKET = 8  # AWS IoT Core hangs up on more.
WRONG_NAME = "is for another host name", "use the name in the certificate in url"
# What is wrong with a certificate, and the remedy, by OpenSSL's X509_V_ERR code.
CERTIFICATE_FAULTS = {
    9: ("is not valid yet", "check this gateway's clock"),
    10: ("has expired", "renew it on the broker, or correct this gateway's clock"),
    62: WRONG_NAME,
    64: WRONG_NAME,
}


class SubscriptionRefused(UserError):
    """The broker has refused a subscription. The session goes on without it."""


class HandshakeFailed(UserError):
    """Something listens at the broker's address, but has not let the session begin."""


class Session:
    """Every failure is a UserError. Any but SubscriptionRefused ends the session."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will: Message | None = None,
        *,
        persistent: bool = False,
        receive: Callable[[MQTTMessage], None] = lambda _: None,
        client_type: type[BoundedClient] = BoundedClient,
    ) -> None:
        """Connect. `receive` gets every message that no callback of `subscribe` takes.

        The broker keeps a `persistent` session's subscriptions and messages while the client is
        away, and sends those messages before anything can be subscribed to.
        """
        self.last_served = self.last_received = time.monotonic()
        self.has_echo = False
        self._broker, self._receive = broker, receive
        self._will = will.encoded() if will else None
        self._connack: ReasonCode | None = None
        self._replies: dict[int | None, list[ReasonCode]] = {}  # by packet id
        self._client = client = client_type(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not persistent, protocol=MQTTv311
        )
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.on_connect = lambda _c, _u, _flags, code, _p: setattr(self, "_connack", code)
        client.on_subscribe = lambda _c, _u, mid, codes, _p: self._replies.update({mid: codes})
        client.on_unsubscribe = lambda _c, _u, mid, _codes, _p: self._replies.update({mid: []})
        client.on_message = self._on_message
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if will:
            client.will_set(will.topic, self._will, qos=1, retain=True)
        try:
            client.connect(broker.host, broker.port, KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise _explain_failure(broker, error) from None
        self._wait(lambda: self._connack is not None, CONNECT_TIMEOUT_S)

    def publish(self, topic: str, payload: bytes, *, retain: bool) -> None:
        """Send a message at QoS 1, and return once the broker has acknowledged it."""
        self.publish_all([(topic, payload)], retain=retain)

    def publish_all(self, messages: Sequence[tuple[str, bytes]], *, retain: bool) -> None:
        """Send topics and payloads as `publish` does, but without a wait between them."""
        for sent in [self._client.publish(*each, qos=1, retain=retain) for each in messages]:
            if sent.rc:
                raise self._lost()
            self._wait(sent.is_published, REPLY_TIMEOUT_S)

    def publish_now_or_never(self, take: Callable[[], Mapping[str, bytes]]) -> None:
        """Send messages that must not arrive late. `take` gives their payloads by topic.

        It is called only once the broker has shown that the connection flows. At QoS 0 neither
        side keeps them, and if the broker does not confirm them, a reset makes TCP drop them too.
        """
        self._ping(REPLY_TIMEOUT_S)
        self._reset_on_close(True)
        for topic, payload in take().items():
            self._client.publish(topic, payload, qos=0)
        self._ping(PROMPT_REPLY_S)
        self._reset_on_close(False)

    def subscribe(
        self,
        pattern: str,
        receive: Callable[[str, bytes], None],
        *,
        retained: bool = False,
        qos: int = 1,
    ) -> None:
        """Hand `receive` the topic and payload of each message. Retained ones are optional."""

        def on_message(_client: object, _user: object, message: MQTTMessage) -> None:
            if retained or not message.retain:
                receive(message.topic, bytes(message.payload))

        self._client.message_callback_add(pattern, on_message)
        self.subscribe_all([pattern], qos)

    def subscribe_all(self, patterns: Sequence[str], qos: int) -> None:
        """Subscribe to up to FILTERS_PER_PACKET patterns in one packet."""
        wanted = [(pattern, qos) for pattern in patterns]
        codes = self._request(lambda: self._client.subscribe(wanted)[1], repeat=False)
        for pattern, code in zip(patterns, codes, strict=False):
            if code.is_failure:
                cause = f"{self._broker} forbids subscribing to {pattern}"
                raise SubscriptionRefused(cause, "check its access list")

    def unsubscribe(self, patterns: Sequence[str]) -> None:
        # With a full queue Mosquitto drops the reply as well, so silence is a reason to ask again.
        self._request(lambda: self._client.unsubscribe(list(patterns))[1], repeat=True)

    def watch_for_echo(self, topic: str) -> None:
        """Set `has_echo` once a message that is published on `topic` comes back.

        A broker acknowledges even what its access list drops, so only an echo shows arrival.
        """

        def receive(_topic: str, payload: bytes) -> None:
            # The will of a connection that this one has displaced proves nothing.
            self.has_echo |= payload != self._will

        # On a NATS cluster every subscription at QoS 1 costs a replicated consumer.
        self.subscribe(topic, receive, qos=0)

    def acknowledge_promptly(self) -> None:
        """Turn Nagle's algorithm off: a busy broker sends no more until it is acknowledged."""
        if isinstance(connection := self._client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def serve(self, timeout_s: float, until_readable: socket.socket | None = None) -> None:
        """Handle packets and the keep-alive. Data on `until_readable` cuts the wait short."""
        self.last_served, connection = time.monotonic(), self._client.socket()
        is_buffered = isinstance(connection, ssl.SSLSocket) and connection.pending()
        try:
            if until_readable and connection and not is_buffered and not self._client.want_write():
                select.select([connection, until_readable], [], [], timeout_s)
                timeout_s = 0.0
            failed = bool(self._client.loop(timeout_s))
        except (OSError, ValueError, LookupError, struct.error):  # The packet is garbled.
            failed = True
        if self._connack is not None and self._connack.is_failure:
            self._close_socket()
            if self._connack.getName() == "Server unavailable":
                raise HandshakeFailed(
                    f"{self._broker} says that it is unavailable", "check the broker"
                )
            raise UserError(
                f"{self._broker} refuses the login ({self._connack}): "
                "the username or password is wrong, or not allowed",
                "check the username and the password",
            )
        if failed:
            raise self._lost()

    def close(self) -> None:
        """Disconnect cleanly, so that the broker discards the will."""
        self._client.disconnect()
        self._close_socket()

    def _on_message(self, _client: object, _user: object, message: MQTTMessage) -> None:
        self._receive(message)
        self.last_received = time.monotonic()

    def _ping(self, timeout_s: float) -> None:
        """Return once the broker has answered, and so has read all that was sent before."""
        self._client.ping()
        self._wait(lambda: not self._client.unanswered_pings, timeout_s)

    def _reset_on_close(self, is_on: bool) -> None:
        """Have the kernel discard unsent data when the socket closes, or the process dies."""
        if isinstance(connection := self._client.socket(), socket.socket):
            with suppress(OSError):
                connection.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", is_on, 0)
                )

    def _request(self, send: Callable[[], int | None], *, repeat: bool) -> list[ReasonCode]:
        """Send a packet and return the codes of its reply. `send` returns the packet's id."""
        self._replies.clear()
        sent = {send(): time.monotonic()}

        def is_answered() -> bool:
            if self._replies.keys() & sent:
                return True
            now = time.monotonic()
            if repeat and now > max(self.last_received, *sent.values()) + REPEAT_AFTER_S:
                sent[send()] = now
            return False

        self._wait(is_answered, REPLY_TIMEOUT_S, LONGEST_FLOOD_S)
        return self._replies[(self._replies.keys() & sent).pop()]

    def _wait(self, is_done: Callable[[], bool], timeout_s: float, flood_s: float = 0.0) -> None:
        """Serve until `is_done`. For up to `flood_s`, each message starts the timeout anew."""
        started = time.monotonic()
        deadline = started + timeout_s
        while not is_done():
            extended = min(self.last_received + timeout_s, started + flood_s)
            if time.monotonic() > max(deadline, extended):
                raise self._lost()
            discarded = self._client.discarded_bytes
            self.serve(0.1)
            if self._client.discarded_bytes > discarded:  # The reply is behind a huge message.
                deadline = time.monotonic() + timeout_s

    def _close_socket(self) -> None:
        if connection := self._client.socket():
            with suppress(OSError):
                connection.close()
        self._client.release()

    def _lost(self) -> UserError:
        """Close the socket, and return the error to raise."""
        self._close_socket()
        if self._connack is None:
            return HandshakeFailed(
                f"{self._broker} does not answer as an MQTT broker",
                "check the port, mqtt:// against mqtts://, and the client certificate",
            )
        return UserError(
            f"the connection to {self._broker} was lost",
            "check the network, the broker's access list, and that no other gateway has this id",
        )


def _explain_failure(broker: Broker, error: Exception) -> UserError:
    if isinstance(error, ssl.SSLCertVerificationError):
        untrusted = "is not trusted", "set ca_file to a file with its authority and the chain"
        verdict, remedy = CERTIFICATE_FAULTS.get(error.verify_code, untrusted)
        return UserError(f"the certificate of {broker} {verdict} ({error.verify_message})", remedy)
    if isinstance(error, ssl.SSLError):
        remedy = "check that this port speaks TLS, and the client certificate"
        return UserError(f"TLS with {broker} failed: {error.reason}", remedy)
    if isinstance(error, socket.gaierror | ValueError):
        return UserError(f"the host name of {broker} is not known", "check the url and the network")
    reason = getattr(error, "strerror", None) or "timed out"
    return UserError(
        f"cannot reach {broker} ({reason})", "check the url, the network and the broker"
    )
