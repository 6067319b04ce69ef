"""The habits that assets had learnt some hours ago, to go back to when a notice comes late.

They are not saved: a restart between an activation and its notice leaves its few lessons in place.
"""

import zlib
from collections import deque

import msgspec

from agent.gateway.pipeline.activation.notices import LATEST_S
from forecasting.core.arrays import State
from forecasting.core.time import HOUR_S

EVERY_S = 2 * HOUR_S


class Checkpoints:
    def __init__(self) -> None:
        self._packed: deque[tuple[int, bytes]] = deque(maxlen=LATEST_S // EVERY_S + 2)

    def is_due(self, time_s: int) -> bool:
        return not self._packed or time_s // EVERY_S != self._packed[-1][0] // EVERY_S

    def add(self, time_s: int, parts: State) -> None:
        self._packed.append((time_s, _pack(parts)))

    def go_back(self, time_s: int, name: str) -> State:
        """A part as it last was by then, or empty. Its later copies are replaced too."""
        found: State = {}
        for number, (taken_s, packed) in enumerate(list(self._packed)):
            parts = msgspec.json.decode(zlib.decompress(packed))
            if taken_s <= time_s or not number:
                found = parts[name]
            else:
                self._packed[number] = taken_s, _pack(parts | {name: found})
        return found


def _pack(parts: State) -> bytes:
    # A numpy scalar that has slipped into a state is a plain number too.
    return zlib.compress(msgspec.json.encode(parts, enc_hook=lambda number: number.item()))
