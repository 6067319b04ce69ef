"""Many sites' rounds, made of what a real agent published for a simulated meter and boiler."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agent.common.contract.site import moment, topic
from benchmarks.town import home_in, posts
from forecasting.core.time import STEP_S

DAYS = 16


@dataclass
class Crowd:
    payloads: dict[str, dict[str, Any]]  # by the topic below the site's name

    @classmethod
    def recorded(cls, kept: Path | None) -> "Crowd":
        found = posts(home_in(0, "boiler", 0, DAYS), "boiler", kept and kept / "crowd.json")
        return cls({kind: json.loads(payload) for _, kind, payload in found})

    def round(self, sites: int, marker_kw: float) -> Iterator[tuple[str, str, bytes]]:
        """Site, topic and payload. The marker shows in each sum how many sites' news it holds."""
        now_s = time.time()
        start = moment(now_s - now_s % STEP_S).isoformat()
        times = {"issued": moment(now_s).isoformat(), "start": start}
        times["expires"] = moment(now_s + 3600).isoformat()
        encoded = {}
        for kind, payload in self.payloads.items():
            payload = payload | {key: value for key, value in times.items() if key in payload}
            for key in payload.keys() & {"mean", "baseline_kw"}:
                payload[key] = [marker_kw] * 4 + payload[key][4:]
            encoded[kind] = json.dumps(payload, separators=(",", ":")).encode()
        for site in map(site_name, range(sites)):
            for kind, data in encoded.items():
                yield site, topic(site, kind), data

    def measurements(self, sites: int, quarters: int) -> Iterator[tuple[str, str, bytes]]:
        """Yield each site's measurements of so many quarter hours before the present one."""
        present_s = time.time() // STEP_S * STEP_S
        for back in range(quarters, 0, -1):
            start = moment(present_s - back * STEP_S).isoformat()
            data = json.dumps(self.payloads["measurement"] | {"start": start}).encode()
            for site in map(site_name, range(sites)):
                yield site, topic(site, "measurement"), data


def site_name(number: int) -> str:
    return f"home-{number}"


def fewest_marked(summary: dict[str, Any]) -> float:
    """The least that any of the pool's sums has of the markers."""
    sums = [each["mean"][0] for each in summary["forecast"].values()]
    return float(min(summary["flexibility"]["baseline_kw"][0], *sums, float("inf")))
