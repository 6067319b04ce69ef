"""Keeps activations and their rebound out of what is learnt, also after a late notice."""

import zlib
from collections import deque
from collections.abc import Iterable

import msgspec

from agent.gateway.pipeline.activation.ledger import Ledger
from agent.gateway.pipeline.activation.notices import LATEST_S
from agent.gateway.pipeline.assets.base import Asset, Influence
from agent.gateway.pipeline.learning import Learning
from agent.gateway.pipeline.parts import encode
from forecasting.core.arrays import State
from forecasting.core.time import HOUR_S, STEP_S

CHECKPOINT_S = 2 * HOUR_S


class Checkpoints:
    """Earlier copies of controller states and scores. They are not saved over a restart."""

    def __init__(self) -> None:
        self._packed: deque[tuple[int, bytes]] = deque(maxlen=LATEST_S // CHECKPOINT_S + 2)

    def is_due(self, time_s: int) -> bool:
        return not self._packed or time_s // CHECKPOINT_S != self._packed[-1][0] // CHECKPOINT_S

    def add(self, time_s: int, parts: State) -> None:
        self._packed.append((time_s, zlib.compress(encode(parts), zlib.Z_BEST_SPEED)))

    def roll_back(self, time_s: int, name: str) -> State:
        """Return a state as it last was by then, or {}, and reset its later copies to that."""
        found: State = {}
        for number, (taken_s, packed) in enumerate(list(self._packed)):
            parts = msgspec.json.decode(zlib.decompress(packed))
            if taken_s <= time_s or not number:
                found = parts[name]
            else:
                self._packed[number] = taken_s, zlib.compress(encode(parts | {name: found}))
        return found


class LearningFilter:
    def __init__(self, assets: list[Asset], ledger: Ledger, learning: Learning) -> None:
        self._assets = {asset.name: asset for asset in assets}
        self._ledger, self._learning = ledger, learning
        self._checkpoints = Checkpoints()

    def series(self, names: Iterable[str]) -> set[str]:
        """Return the series that these assets disturb: their power, the battery's and grid's."""
        disturbed = [self._assets[name] for name in names]
        if any(asset.load_sign for asset in disturbed):
            disturbed += [
                each for each in self._assets.values() if each.forecast_order and each.load_sign
            ]
        return {asset.series("power_kw") for asset in disturbed}

    def before_closing(self, start_s: int) -> dict[str, Influence]:
        """Return how activations affect each asset in a quarter hour. Take a checkpoint if due."""
        accounts, cards = self._ledger.accounts, self._learning.scorecards
        if accounts and self._checkpoints.is_due(start_s):
            controllers = {
                name: account.asset.controller_state() for name, account in accounts.items()
            }
            scores = {series: cards[series].running_state() for series in self.series(accounts)}
            self._checkpoints.add(start_s, controllers | scores)
        return {name: self._ledger.influence(name, start_s) for name in self._assets}

    def undo_disturbed(self, open_s: int) -> dict[str, list[int]]:
        """Unlearn and return the quarter hours that a late notice has shown to be disturbed."""
        disturbed: dict[str, list[int]] = {}  # by asset, and by series
        first_s = min((each.start_s for each in self._ledger.bookings), default=open_s) - STEP_S
        for name, account in self._ledger.accounts.items():
            for start_s, record in account.history.quarters.items():
                was_learnt = start_s > first_s and not record.disturbed
                if was_learnt and self._ledger.influence(name, start_s):
                    record.disturbed = True
                    for each in (name, *self.series([name])):
                        disturbed.setdefault(each, []).append(start_s)
        for name, starts in disturbed.items():
            earlier = self._checkpoints.roll_back(min(starts), name)
            if card := self._learning.scorecards.get(name):
                self._learning.correct(name, starts, open_s)
                if earlier:
                    card.restore(earlier, card.state()[1])
            elif earlier:
                self._assets[name].restore_controller_state(earlier)
        return disturbed
