"""The connection to an MQTT broker."""

from drivers.deferred import defer

# paho imports these, which take megabytes, but uses them only for proxies and WebSockets.
defer("urllib.request")
defer("hashlib")
