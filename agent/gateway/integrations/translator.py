"""What a site publishes for other systems, as its [mqtt] table asks."""

from collections.abc import Iterable, Iterator

import msgspec

from agent.common.contract.site import Message
from agent.gateway.config.setup import Setup, UplinkSettings
from agent.gateway.integrations.home_assistant import discovery, discovery_topic
from agent.gateway.integrations.outlook import SiteOutlook
from agent.gateway.integrations.s2 import UNDATED, s2_messages
from agent.gateway.uplink.outbox import Notice


def integration_messages(
    setup: Setup, settings: UplinkSettings, outlook: Iterable[Message]
) -> Iterator[Notice]:
    issue = SiteOutlook.of(setup.site, outlook)
    if settings.home_assistant:
        # Every series with a forecast is measured too, by a device or by derivation.
        series = {wire.series for wire in setup.wires} | issue.forecasts.keys()
        measured = sorted(series) if settings.measurements else []
        config = discovery(issue, measured, finals_only=settings.metered)
        yield _notice(discovery_topic(settings.discovery_prefix, setup.site.id), config)
    if settings.s2:
        for name, message in s2_messages(issue):
            yield _notice(name, message, retained=not name.endswith(UNDATED))


def _notice(topic: str, payload: object, *, retained: bool = True) -> Notice:
    # Copied, because the encoder's buffer is larger than what it holds.
    return Notice(topic, bytes(memoryview(msgspec.json.encode(payload))), retained)
