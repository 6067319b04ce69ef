import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.commands import eventually, strict_json


class Subscriber:
    """Collects everything under flexcast/v1, with paho alone."""

    def __init__(self, port, *, lasting=False, login=None):
        """A lasting one gets what came while it was away, from a broker that keeps sessions."""
        self.messages = []
        self._ready = threading.Event()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, "subscriber" if lasting else "", clean_session=not lasting
        )
        client.reconnect_delay_set(0.1, 0.5)
        if login:
            client.username_pw_set(*login)
        client.on_connect = lambda *_: client.subscribe("flexcast/v1/#", qos=1)
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_message = lambda _client, _user, message: self.messages.append(message)
        client.connect("127.0.0.1", port)

    def __enter__(self):
        self._client.loop_start()
        assert self._ready.wait(10)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def payloads(self, suffix):
        return [strict_json(m.payload) for m in self.messages if m.topic.endswith("/" + suffix)]

    def wait(self, suffix, where=lambda _: True, timeout=30):
        return eventually(lambda: [p for p in self.payloads(suffix) if where(p)], timeout)[0]
