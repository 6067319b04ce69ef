import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support import contract
from tests.support.commands import PATIENCE_S, eventually, strict_json


class Subscriber:
    """Collects messages with paho alone. At its end, all must have kept to the contract."""

    def __init__(
        self,
        port,
        *,
        lasting=False,
        login=None,
        pattern="flexcast/v1/#",
        qos=1,
        checked=True,
        bad_inputs=False,
    ):
        """A lasting one gets what came while it was away, from a broker that keeps sessions."""
        self.messages, self._seen, self._checked = [], [], checked
        self._bad_inputs = bad_inputs  # sent on purpose; all else is still checked
        self._ready = threading.Event()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, "subscriber" if lasting else "", clean_session=not lasting
        )
        client.reconnect_delay_set(0.1, 0.5)
        if login:
            client.username_pw_set(*login)
        client.on_connect = lambda *_: client.subscribe(pattern, qos=qos)
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_message = self._on_message
        client.connect("127.0.0.1", port)

    def __enter__(self):
        self._client.loop_start()
        assert self._ready.wait(PATIENCE_S)
        return self

    def __exit__(self, failure, *_):
        self._client.disconnect()
        self._client.loop_stop()
        if self._checked and not failure:
            for topic, payload, retained in set(self._seen):
                # An empty message only clears a retained one, as a pool or a sender of inputs may.
                may_clear = topic.startswith("flexcast/v1/pool/") or "/input/" in topic
                if topic.startswith("flexcast/") and (payload or not may_clear):
                    contract.check(topic, strict_json(payload), retained=retained)

    def _on_message(self, _client, _user, message):
        if not (self._bad_inputs and "/input/" in message.topic):
            self._seen.append((message.topic, message.payload, message.retain))
        self.messages.append(message)

    def payloads(self, suffix):
        return [strict_json(m.payload) for m in self.messages if m.topic.endswith("/" + suffix)]

    def wait(self, suffix, where=lambda _: True):
        return eventually(lambda: [p for p in self.payloads(suffix) if where(p)])[0]
