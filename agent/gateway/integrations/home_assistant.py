"""Builds Home Assistant's discovery message. Its sensors read the usual topics by templates."""

from collections.abc import Iterable, Iterator

from agent import __version__
from agent.common.contract.site import Outlook, topic
from agent.gateway.integrations.outlook import Json, SiteOutlook
from agent.gateway.pipeline.activation.signals import LEASE_S
from forecasting.core.time import HOUR_S, STEP_S, STEPS_PER_DAY

# Home Assistant records no attributes beyond 16 KiB, and a character may take four bytes.
MOST_PROBLEMS, LONGEST_PROBLEM = 10, 300

# The last word of a series gives its device class, unit and state class.
CLASSES = {
    "kw": ("power", "kW", "measurement"),
    "kwh": ("energy", "kWh", "total_increasing"),
    "c": ("temperature", "°C", "measurement"),
    "pct": ("battery", "%", "measurement"),
}
STORED = ("energy_storage", "kWh", "measurement")
LABELS = {"soc": "state of charge", "stored": "measured heat"}
CONTENTS = {"boiler": "stored heat", "ev": "charged in this stay"}

CURVE = (
    "{% set v = value_json %}{{ {'start': v.start, 'step_s': v.step_s, 'quality': v.quality, "
    "'mean_kw': v.mean, 'q05_kw': v.quantiles.q05, 'q95_kw': v.quantiles.q95} | tojson }}"
)
PROBLEMS = (
    f'{{"problems": [{{% for p in value_json.problems[:{MOST_PROBLEMS}] %}}'
    f"{{{{ (p.subject ~ ': ' ~ p.message ~ '; ' ~ p.remedy)[:{LONGEST_PROBLEM}] | tojson }}}}"
    "{{ '' if loop.last else ',' }}{% endfor %}]}"
)
# Switching on opts out for a day, so that a forgotten switch does not cost the household for ever.
OPT_OUT = (
    '{"issued": "{{ now().isoformat() }}", "until": '
    "\"{{ (now() + timedelta(hours=24 if value == 'ON' else -24)).isoformat() }}\"}"
)


def discovery_topic(prefix: str, site: str) -> str:
    """Return the topic. The site has a level of its own, so that an access list can match it."""
    return f"{prefix}/device/{site}/flexcast/config"


def discovery(outlook: SiteOutlook, measured: Iterable[str], *, finals_only: bool) -> Json:
    """Return the message. `finals_only` says that the `measured` series are never revised."""
    site = outlook.site.id
    availability = {
        "availability_topic": topic(site, "status"),
        "availability_template": "{{ 'offline' if value_json.state == 'offline' else 'online' }}",
    }
    sensors = {series: _measurement(site, series, finals_only) for series in measured}
    sensors |= dict(_forecasts(outlook)) | dict(_offers(outlook)) | dict(_controls(outlook))
    sensors = {key: sensor | availability for key, sensor in sensors.items()}
    sensors["health"] = _health(site)
    return {
        "device": {
            "identifiers": [f"flexcast-{site}"],
            "name": f"flexcast {site}",
            "model": "flexcast",
            "sw_version": __version__,
        },
        "origin": {"name": "flexcast", "sw_version": __version__},
        "qos": 1,
        # No name holds a dot, so these ids cannot collide.
        "components": {
            key: {"platform": "sensor", "unique_id": f"flexcast.{site}.{key}"} | sensor
            for key, sensor in sensors.items()
        },
    }


def _measurement(site: str, series: str, finals_only: bool) -> Json:
    quantity = series.partition(".")[2]
    classes = (
        STORED
        if quantity in ("stored_kwh", "capacity_kwh")
        else CLASSES.get(quantity.rpartition("_")[2])
    )
    value = f"{{{{ value_json['values'].get('{series}') }}}}"
    # A revision is of an earlier quarter hour, and would turn counters back. An empty result
    # leaves a numeric sensor as it is.
    first = f"{{% if value_json.revision == 0 %}}{value}{{% endif %}}"
    return {
        "name": _label(series) + ("" if classes else " share"),
        "state_topic": topic(site, "measurement"),
        "value_template": value if finals_only else first,
        "expire_after": HOUR_S,
    } | (_class_keys(*classes) if classes else {"state_class": "measurement"})


def _forecasts(outlook: SiteOutlook) -> Iterator[tuple[str, Json]]:
    energy = f"{{{{ (value_json.mean[:{STEPS_PER_DAY}] | sum / {HOUR_S // STEP_S}) | round(2) }}}}"
    for series, forecast in outlook.forecasts.items():
        if forecast.unit == "kW":
            source = topic(outlook.site.id, "forecast", *series.split("."))
            name = f"{_label(series).removesuffix(' power')} next 24 h"
            sensor = _sensor(name, source, forecast, energy, CURVE)
            # A state class would make statistics of what has not happened.
            yield f"{series}.forecast", sensor | _class_keys("energy", "kWh")


def _offers(outlook: SiteOutlook) -> Iterator[tuple[str, Json]]:
    content = "{{ value_json.storage.content_kwh if value_json.storage else None }}"
    for asset, offer in outlook.offers.items():
        source = topic(outlook.site.id, "flexibility", asset)
        name = f"{asset} {CONTENTS.get(outlook.kind(asset), 'stored energy')}"
        yield f"{asset}.content", _sensor(name, source, offer, content) | _class_keys(*STORED)
        for direction in ("reduce", "increase"):
            pick = (
                f"{{% set w = value_json.windows | selectattr('direction', 'eq', '{direction}')"
                " | sort(attribute='start') %}"
            )
            start = pick + "{{ w[0].start if w else None }}"
            window = pick + "{{ (w[0] if w else {}) | tojson }}"
            sensor = _sensor(f"{asset} next window to {direction}", source, offer, start, window)
            yield f"{asset}.{direction}", sensor | {"device_class": "timestamp"}


def _controls(outlook: SiteOutlook) -> Iterator[tuple[str, Json]]:
    """Yield the switch for opting out, and a sensor for each signal."""
    site = outlook.site.id
    if outlook.offers:
        switch: Json = {
            "platform": "switch",
            "name": "opt out for 24 h",
            "command_topic": topic(site, "input", "opt_out"),
            "command_template": OPT_OUT,
            "state_topic": topic(site, "status"),
            "value_template": "{{ 'ON' if value_json.get('opted_out') else 'OFF' }}",
        }
        yield "opt_out", switch
    for asset in (name for name, offer in outlook.offers.items() if offer.follows_signal):
        sensor: Json = {
            "name": f"{asset} signal",
            "device_class": "enum",
            "options": ["normal", "reduce", "increase"],
            "state_topic": topic(site, "signal", asset),
            "value_template": "{{ value_json.state }}",
            "json_attributes_topic": topic(site, "signal", asset),
            "json_attributes_template": "{{ value_json | tojson }}",
            "expire_after": LEASE_S,
        }
        yield f"{asset}.signal", sensor


def _health(site: str) -> Json:
    """Return the health sensor. It is always available, since `offline` is one of its states."""
    return {
        "name": "health",
        "entity_category": "diagnostic",
        "device_class": "enum",
        "options": ["online", "degraded", "offline"],
        "state_topic": topic(site, "status"),
        "value_template": "{{ value_json.state }}",
        "json_attributes_topic": topic(site, "status"),
        "json_attributes_template": PROBLEMS,
    }


def _sensor(name: str, source: str, sample: Outlook, state: str, attributes: str = "") -> Json:
    sensor: Json = {
        "name": name,
        "state_topic": source,
        "value_template": state,
        "expire_after": int((sample.expires - sample.issued).total_seconds()),
    }
    if attributes:
        sensor |= {"json_attributes_topic": source, "json_attributes_template": attributes}
    return sensor


def _class_keys(*classes: str) -> Json:
    return dict(zip(("device_class", "unit_of_measurement", "state_class"), classes, strict=False))


def _label(series: str) -> str:
    asset, _, quantity = series.partition(".")
    words = [LABELS.get(word, word) for word in quantity.split("_") if word not in CLASSES]
    return " ".join([asset, *words])
