"""Turns the messages of a device that reports over MQTT into values of its points."""

from collections.abc import Mapping
from contextlib import suppress

from drivers.device import Device, Values, silence_s
from drivers.topics import SWITCHED, PathNotFound, TopicPoint


class FeedReader:
    """Remembers each topic's latest value until it is outdated. Times are monotonic seconds.

    A retained message may be from a device that has died since. `trusts_retained` is set once
    a device whose profile has an `online_topic` shows that it is alive.
    """

    def __init__(self, device: Device, points: Mapping[str, TopicPoint], now: float) -> None:
        self.topics = sorted({point.topic for point in points.values()})
        self.trusts_retained = False
        self._device = device
        self._points = points
        self._words = SWITCHED | {k.lower(): v for k, v in device.profile.mqtt.words.items()}
        self._heard = dict.fromkeys(points, now)
        self._latest: Values = dict.fromkeys(points)
        self._texts: dict[str, str] = {}

    @property
    def replies(self) -> dict[str, bytes]:
        """Return the text from which each latest value comes, for a recording."""
        return {name: text.encode() for name, text in self._texts.items()}

    def take(self, topic: str, payload: bytes, now: float) -> Values:
        """Return the values to report for a message, which are none if it holds nothing of use."""
        profile = self._device.profile
        if topic == profile.mqtt.online_topic:
            self.trusts_retained = payload.strip().lower() == b"online"
            return {}
        texts: dict[str, str] = {}
        for name, point in self._points.items():
            if point.topic == topic:
                with suppress(PathNotFound):
                    texts[name], self._heard[name] = point.text_in(payload), now
        if not texts:
            return {}
        oldest = now - silence_s(self._device.period_s)
        texts |= {name: "" for name, heard in self._heard.items() if heard < oldest}
        self.trusts_retained = bool(profile.mqtt.online_topic)
        return self.take_texts(texts)

    def take_texts(self, texts: Mapping[str, str]) -> Values:
        """Return the values to report, given the text that some of the topics' points found."""
        profile = self._device.profile
        self._texts |= texts
        values = {
            name: point.value_of(texts[name], self._words)
            for name, point in self._points.items()
            if name in texts
        }
        if not profile.topics:
            return values
        self._latest |= values
        # All points go together, since the power is split by a mode from another topic.
        return profile.derive(self._latest)
