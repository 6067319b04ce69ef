"""Keeps until when the household wants each asset to be left alone."""

from collections.abc import Collection

import msgspec

from agent.common.contract.inputs import OptOut
from agent.common.errors import UserError
from agent.gateway.pipeline.activation.notices import LARGEST_NOTICE_BYTES, REMEDY
from agent.gateway.pipeline.inputs import CLOCK_SLACK_S
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import State
from forecasting.core.time import DAY_S

LONGEST_S = 3650 * DAY_S

_Table = dict[str, tuple[float, int]]  # the last message's `issued` and `until`, by asset


class OptOuts:
    """Keeps the household's own broker apart from the aggregator's, which cannot overrule it."""

    def __init__(self, assets: Collection[str]) -> None:
        self._assets = assets
        self._tables: dict[str, _Table] = {"household": {}, "aggregator": {}}

    def until_s(self, asset: str) -> int:
        """Return when an asset's opt-out ends, which is in the past if it has none."""
        return max(table.get(asset, (0, 0))[1] for table in self._tables.values())

    def current(self, now_s: float) -> dict[str, int]:
        """Return when each opt-out that is in force ends, by asset."""
        return {name: until_s for name in self._assets if (until_s := self.until_s(name)) > now_s}

    def receive(self, now_s: float, payload: bytes, *, by_household: bool) -> bool:
        """Take a message, and return whether it changed anything. Raises UserError."""
        message, is_news = self._read(payload), False
        issued_s, until_s = message.issued.timestamp(), message.until.timestamp()
        # A sender's wrong clock must not prevent an opt-out, nor let an old end undo later ones.
        if until_s <= now_s < issued_s - CLOCK_SLACK_S:
            raise UserError("the message was issued in the future", "check both clocks")
        entry = min(issued_s, now_s), int(min(until_s, now_s + LONGEST_S))
        for table in self._tables.values() if by_household else [self._tables["aggregator"]]:
            for name in self._assets if message.asset is None else [message.asset]:
                if name not in table or (entry != table[name] and entry[0] >= table[name][0]):
                    table[name], is_news = entry, True
        return is_news

    def part(self) -> Part:
        return Part.of(self, dict[str, _Table])

    def state(self) -> State:
        return {source: dict(table) for source, table in self._tables.items()}

    def restore(self, state: State) -> None:
        for source, table in self._tables.items():
            table |= msgspec.convert(state[source], _Table)

    def _read(self, payload: bytes) -> OptOut:
        if len(payload) > LARGEST_NOTICE_BYTES:
            raise UserError("the message is larger than 2 KiB", REMEDY)
        try:
            message = msgspec.json.decode(payload, type=OptOut)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise UserError(f"the message is not valid: {str(error)[:200]}", REMEDY) from None
        if message.asset is not None and message.asset not in self._assets:
            cause = f"{message.asset[:64]!r} is no flexible asset of this site"
            raise UserError(cause, f"name one ({', '.join(self._assets)}), or leave asset out")
        return message
