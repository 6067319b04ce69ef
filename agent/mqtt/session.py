"""One connection to one broker. Its caller's thread drives it; paho starts none."""

import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from agent.config.broker import Broker
from agent.site.messages import Message
from drivers.errors import Fault

KEEPALIVE_S = 60
CONNECT_TIMEOUT_S = 5.0
REPLY_TIMEOUT_S = 30.0


class Forbidden(Fault):
    """The session goes on, but without that subscription."""


class Session:
    """Every failure is a Fault. After any but Forbidden, the session is of no more use."""

    def __init__(self, broker: Broker, client_id: str, will: Message | None = None) -> None:
        self._broker = broker
        self._verdict: ReasonCode | None = None
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv311)
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.on_connect = self._on_connect
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if will:
            client.will_set(will.topic, will.encoded(), qos=1, retain=True)
        try:
            client.connect(broker.host, broker.port, KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise _unreachable(broker, error) from None
        self._wait(lambda: self._verdict is not None, CONNECT_TIMEOUT_S)

    def publish(self, topic: str, payload: bytes, *, retain: bool) -> None:
        """Returns once the broker has acknowledged it."""
        sent = self._client.publish(topic, payload, qos=1, retain=retain)
        if sent.rc:
            raise self._lost()
        self._wait(sent.is_published, REPLY_TIMEOUT_S)

    def subscribe(
        self, pattern: str, receive: Callable[[str, bytes], None], *, retained: bool = False
    ) -> None:
        """Messages that the broker had retained are passed over, unless they are asked for."""

        def on_message(_client: Client, _user: Any, message: MQTTMessage) -> None:
            if retained or not message.retain:
                receive(message.topic, bytes(message.payload))

        granted: list[ReasonCode] = []
        self._client.on_subscribe = lambda _c, _u, _mid, codes, _p: granted.extend(codes)
        self._client.on_message = on_message
        self._client.subscribe(pattern, qos=1)
        self._wait(lambda: bool(granted), REPLY_TIMEOUT_S)
        if granted[0].is_failure:
            cause = f"{self._broker} forbids subscribing to {pattern}"
            raise Forbidden(cause, "check its access list")

    def serve(self, timeout_s: float) -> None:
        """Handle incoming packets and the keep-alive."""
        failed = self._client.loop(timeout_s)
        if self._verdict is not None and self._verdict.is_failure:
            self._drop()
            raise Fault(
                f"{self._broker} refuses the login ({self._verdict})",
                "check the username and the password",
            )
        if failed:
            raise self._lost()

    def close(self) -> None:
        """Says goodbye, so that the broker discards the will."""
        self._client.disconnect()
        self._drop()

    def _on_connect(
        self, _client: Client, _user: Any, _flags: Any, verdict: ReasonCode, _properties: Any
    ) -> None:
        self._verdict = verdict

    def _wait(self, done: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if time.monotonic() > deadline:
                raise self._lost()
            self.serve(0.5)

    def _drop(self) -> None:
        if connection := self._client.socket():
            with suppress(OSError):
                connection.close()

    def _lost(self) -> Fault:
        self._drop()
        if self._verdict is None:
            return Fault(
                f"{self._broker} does not answer as an MQTT broker",
                "check the port, mqtt:// against mqtts://, and the client certificate",
            )
        return Fault(
            f"the connection to {self._broker} was lost",
            "check the network and the broker, and that no other gateway has this site id",
        )


def _unreachable(broker: Broker, error: Exception) -> Fault:
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = f"the certificate of {broker} is not trusted: {error.verify_message}"
        return Fault(cause, "check ca_file, the host name and this gateway's clock")
    if isinstance(error, ssl.SSLError):
        return Fault(f"TLS with {broker} failed: {error.reason}", "check that this port speaks TLS")
    if isinstance(error, socket.gaierror | ValueError):
        return Fault(f"the host name of {broker} is not known", "check the url and the network")
    reason = getattr(error, "strerror", None) or "timed out"
    return Fault(f"cannot reach {broker} ({reason})", "check the url, the network and the broker")
