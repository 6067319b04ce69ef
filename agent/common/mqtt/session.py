"""One connection to one broker. Its caller's thread drives it; paho starts none."""

import select
import socket
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from agent.common.contract.site import Message
from agent.common.errors import UserError
from agent.common.mqtt.client import BoundedClient, MQTTMessage, MQTTv311
from agent.common.mqtt.settings import Broker

KEEPALIVE_S = 60
CONNECT_TIMEOUT_S = 5.0
REPLY_TIMEOUT_S = 30.0
# By OpenSSL's X509_V_ERR codes: what is wrong with a certificate, and the remedy.
WRONG_NAME = "is for another host name", "use the name in the certificate in url"
CERTIFICATE_FAULTS = {
    9: ("is not valid yet", "check this gateway's clock"),
    10: ("has expired", "renew it on the broker, or correct this gateway's clock"),
    62: WRONG_NAME,
    64: WRONG_NAME,
}


class Forbidden(UserError):
    """The session goes on, but without that subscription."""


class Unwelcome(UserError):
    """Something listens there, but has not let the session begin."""


class Session:
    """Every failure is a UserError. After any but Forbidden, the session is of no more use."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will: Message | None = None,
        *,
        lasting: bool = False,
        receive_kept: Callable[[str, bytes], None] | None = None,
    ) -> None:
        """For a `lasting` one the broker keeps subscriptions and messages while it is away.

        Those messages come before `subscribe` can be called, and go to `receive_kept`.
        """
        self._broker = broker
        self._verdict: ReasonCode | None = None
        self.stirred = time.monotonic()
        client = BoundedClient(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not lasting, protocol=MQTTv311
        )
        self._client = client
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.on_connect = self._on_connect
        if receive_kept:
            client.on_message = lambda _c, _u, kept: receive_kept(kept.topic, bytes(kept.payload))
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
        self,
        pattern: str,
        receive: Callable[[str, bytes], None],
        *,
        retained: bool = False,
        qos: int = 1,
    ) -> None:
        """Messages that the broker had retained are passed over, unless they are asked for."""

        def on_message(_client: object, _user: Any, message: MQTTMessage) -> None:
            if retained or not message.retain:
                receive(message.topic, bytes(message.payload))

        granted: list[ReasonCode] = []
        self._client.on_subscribe = lambda _c, _u, _mid, codes, _p: granted.extend(codes)
        self._client.message_callback_add(pattern, on_message)
        self._client.subscribe(pattern, qos=qos)
        self._wait(lambda: bool(granted), REPLY_TIMEOUT_S)
        if granted[0].is_failure:
            cause = f"{self._broker} forbids subscribing to {pattern}"
            raise Forbidden(cause, "check its access list")

    def serve(self, timeout_s: float, until_readable: socket.socket | None = None) -> None:
        """Handle incoming packets and the keep-alive."""
        self.stirred, line = time.monotonic(), self._client.socket()
        is_buffered = isinstance(line, ssl.SSLSocket) and line.pending()
        try:
            if until_readable and line and not is_buffered and not self._client.want_write():
                select.select([line, until_readable], [], [], timeout_s)
                timeout_s = 0.0
            failed = bool(self._client.loop(timeout_s))
        except (OSError, ValueError, LookupError, struct.error):  # paho, on a garbled packet
            failed = True
        if self._verdict is not None and self._verdict.is_failure:
            self._drop()
            if self._verdict.getName() == "Server unavailable":
                raise Unwelcome(f"{self._broker} says that it is unavailable", "check the broker")
            raise UserError(
                f"{self._broker} refuses the login ({self._verdict}): "
                "the username or password is wrong, or not allowed",
                "check the username and the password",
            )
        if failed:
            raise self._lost()

    def close(self) -> None:
        """Says goodbye, so that the broker discards the will."""
        self._client.disconnect()
        self._drop()

    def _on_connect(
        self, _client: object, _user: Any, _flags: Any, verdict: ReasonCode, _properties: Any
    ) -> None:
        self._verdict = verdict

    def _wait(self, done: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if time.monotonic() > deadline:
                raise self._lost()
            discarded = self._client.discarded_bytes
            self.serve(0.5)
            if self._client.discarded_bytes > discarded:  # the reply is behind a huge message
                deadline = time.monotonic() + timeout_s

    def _drop(self) -> None:
        if connection := self._client.socket():
            with suppress(OSError):
                connection.close()
        self._client.release()

    def _lost(self) -> UserError:
        self._drop()
        if self._verdict is None:
            return Unwelcome(
                f"{self._broker} does not answer as an MQTT broker",
                "check the port, mqtt:// against mqtts://, and the client certificate",
            )
        return UserError(
            f"the connection to {self._broker} was lost",
            "check the network, the broker's access list, and that no other gateway has this id",
        )


def _unreachable(broker: Broker, error: Exception) -> UserError:
    if isinstance(error, ssl.SSLCertVerificationError):
        untrusted = "is not trusted", "name its authority in ca_file"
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
