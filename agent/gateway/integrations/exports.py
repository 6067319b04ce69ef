"""Builds what `flexcast export` gives to optimisers, from the running agent or from its store."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from agent.common.contract.site import Flexibility, Forecast, Message, moment
from agent.common.errors import UserError
from agent.common.terminal import say
from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.control.channel import NoAnswer, OutlookRequest, ask
from agent.gateway.integrations.emhass import emhass_parameters
from agent.gateway.integrations.flexmeasures import flexmeasures_request
from agent.gateway.integrations.outlook import SiteOutlook
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import STALE_AFTER_S, Pipeline
from drivers.settings import suggest
from forecasting.core.time import STEP_S

ANSWER_TIMEOUT_S = 3.0
# Restores a pipeline from a data folder, and also returns where its history ends.
LoadSnapshot = Callable[[Path, Site, float], tuple[Pipeline, int]]


def build_export(
    format_name: str, config_path: Path, asset: str | None, load: LoadSnapshot
) -> object:
    """Return the body to post, and print any warning about its quality to standard error."""
    config, now_s = read_config(config_path), time.time()
    site = load_site(config)
    outlook, notes = _from_agent(config.data_dir, site, now_s), list[str]()
    if outlook is None:
        pipeline, known_s = load(config.data_dir, site, now_s)
        outlook = _outlook_of(pipeline, now_s)
        notes.append(_age_note(known_s, now_s))
    if asset is not None and asset not in outlook.offers:
        raise UserError(f"the site has no flexible asset {asset!r}", suggest(asset, outlook.offers))
    if format_name == "emhass":
        body = emhass_parameters(outlook, asset)
    else:
        stores = [asset] if asset else [name for name in site.assets if name in outlook.offers]
        if not stores:
            raise UserError(
                "the site has no flexible asset", "add a boiler, heat pump, battery or car"
            )
        asset, *others = stores
        body = flexmeasures_request(outlook, asset)
        if others:
            notes.append(f"This is the flex-model of {asset}. --asset gives {', '.join(others)}.")
    for note in (*notes, *_quality_notes(outlook, asset)):
        say(note)
    return msgspec.to_builtins(body)


def _from_agent(folder: Path, site: Site, now_s: float) -> SiteOutlook | None:
    """Return a running agent's outlook, if it is for this quarter hour and these assets."""
    with suppress(NoAnswer, msgspec.DecodeError):
        answer = ask(folder, OutlookRequest(), ANSWER_TIMEOUT_S) or b"{}"
        messages = []
        for topic, raw in msgspec.json.decode(answer, type=dict[str, msgspec.Raw]).items():
            if topic.split("/")[3] == "forecast":
                messages.append(Message(topic, msgspec.json.decode(raw, type=Forecast)))
            else:
                messages.append(Message(topic, msgspec.json.decode(raw, type=Flexibility)))
        outlook = SiteOutlook.of(site, messages)
        is_same_site = outlook.powers().keys() - {"home"} == site.assets.keys()
        if is_same_site and now_s < outlook.first.start.timestamp() + STEP_S:
            return outlook
    return None


def _outlook_of(pipeline: Pipeline, now_s: float) -> SiteOutlook:
    if pipeline.open_s > now_s:
        cause = f"the store reaches to {_minute(pipeline.open_s)}, which is in the future"
        raise UserError(cause, "check this machine's clock")
    pipeline.advance(now_s)
    return SiteOutlook.of(pipeline.site, pipeline.outlook(now_s))


def _age_note(known_s: int, now_s: float) -> str:
    origin = "No agent has a current forecast, so this one is worked out from the store"
    if not known_s:
        return f"{origin}, which has no history yet."
    verdict = "The data is stale. " if now_s - known_s > STALE_AFTER_S else ""
    return f"{verdict}{origin}, whose history ends at {_minute(known_s)}."


def _quality_notes(outlook: SiteOutlook, asset: str | None) -> Iterator[str]:
    for quality, meaning in (("stale", "stale readings"), ("prior", "no history yet")):
        if names := [name for name, each in outlook.powers().items() if each.quality == quality]:
            yield f"These have {meaning}: {', '.join(names)}."
    for name, offer in outlook.offers.items():
        is_unknown = offer.storage and offer.storage.content_kwh is None
        if is_unknown and outlook.kind(name) != "ev" and asset in (None, name):
            yield f"The content of {name} is not known, so it is given as the least allowed."


def _minute(time_s: float) -> str:
    return f"{moment(time_s):%Y-%m-%d %H:%M} UTC"
