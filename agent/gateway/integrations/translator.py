"""Builds the messages for Home Assistant and S2 that a broker's settings ask for."""

import logging
from collections.abc import Iterable, Iterator

import msgspec

from agent.common.contract.site import Message
from agent.gateway.config.setup import Setup, UplinkSettings
from agent.gateway.integrations.home_assistant import discovery, discovery_topic
from agent.gateway.integrations.outlook import SiteOutlook
from agent.gateway.integrations.s2 import UNDATED, s2_messages
from agent.gateway.uplink.outbox import IntegrationMessage


def integration_messages(
    setup: Setup, settings: UplinkSettings, messages: Iterable[Message]
) -> list[IntegrationMessage]:
    try:
        return list(_translate(setup, settings, messages))
    except Exception:  # The site's own topics must go on.
        logging.getLogger("flexcast").exception("translating for Home Assistant or S2 failed")
        return []


def _translate(
    setup: Setup, settings: UplinkSettings, messages: Iterable[Message]
) -> Iterator[IntegrationMessage]:
    outlook = SiteOutlook.of(setup.site, messages)
    if settings.home_assistant:
        # Every series with a forecast is measured too, by a device or by derivation.
        series = {wire.series for wire in setup.wires} | outlook.forecasts.keys()
        measured = sorted(series) if settings.measurements else []
        config = discovery(outlook, measured, finals_only=settings.metered)
        yield _encode(discovery_topic(settings.discovery_prefix, setup.site.id), config)
    if settings.s2:
        for name, message in s2_messages(outlook):
            yield _encode(name, message, retained=not name.endswith(UNDATED))


def _encode(topic: str, payload: object, *, retained: bool = True) -> IntegrationMessage:
    # The bytes are copied, because the encoder's buffer is larger than what it holds.
    return IntegrationMessage(topic, bytes(memoryview(msgspec.json.encode(payload))), retained)
