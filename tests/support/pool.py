"""Sites' payloads with no more than the keys that a pool needs."""

import json
from statistics import NormalDist

import numpy as np

from tests.support.sites import stamp

LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
LOAD = "forecast/home/load_kw"
ONLINE, OFFLINE = {"state": "online"}, {"state": "offline"}


def curve(values):
    return np.broadcast_to(values, 192).tolist()


def outlook(now_s, life_s=3600):
    times = {"issued": now_s, "expires": now_s + life_s, "start": now_s - now_s % 900}
    return {key: stamp(value) for key, value in times.items()} | {"step_s": 900, "quality": "good"}


def forecast(now_s, mean=1.0, sd=0.2, **keys):
    quantiles = {name: curve(mean + sd * NormalDist().inv_cdf(p)) for name, p in LEVELS.items()}
    return outlook(now_s) | {"unit": "kW", "mean": curve(mean), "quantiles": quantiles} | keys


def shift(hold_s, power_kw, firm_kw):
    return {"hold_s": curve(hold_s), "power_kw": curve(power_kw), "firm_kw": curve(firm_kw)}


def offer(now_s, baseline_kw=1.0, **keys):
    """A heater of 3 kW."""
    shifts = {"reduce": shift(3600, 1.0, 0.3), "increase": shift(3600, 2.0, 1.3)}
    return outlook(now_s, 1800) | {"baseline_kw": curve(baseline_kw)} | shifts | keys


def encode_messages(sites):
    """Topics and bytes, from payloads by site and by the levels below it."""
    return [
        (
            f"flexcast/v1/{site}/{kind}",
            each if isinstance(each, bytes) else json.dumps(each).encode(),
        )
        for site, payloads in sites.items()
        for kind, each in payloads.items()
    ]


def follower(now_s, hold_s=6 * 3600, **keys):
    """A load that draws a sure 2 kW of its 3 kW, and follows the signal."""
    shifts = {"reduce": shift(hold_s, 2.0, 2.0), "increase": shift(hold_s, 1.0, 1.0)}
    return offer(now_s, 2.0, **shifts, follows_signal=True) | outlook(now_s, 86400) | keys


def order(start_s, end_s, power_kw, name="o", direction="reduce", **keys):
    times = {"start": stamp(start_s), "end": stamp(end_s)}
    return {"id": name, "direction": direction, **times, "power_kw": power_kw} | keys
