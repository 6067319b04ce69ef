"""What the pool knows of an order and of its assets' turns. The fields are stored keys."""

import zlib
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct, field

from agent.aggregator.orders.requests import period
from agent.aggregator.resources import SIGNS
from agent.aggregator.sites import AssetKey
from agent.common.contract.inputs import Activation, Cancellation
from agent.common.contract.pool import Order, OrderStatus
from agent.common.contract.site import Direction, moment
from forecasting.core.arrays import Floats
from forecasting.core.time import STEP_S
from forecasting.pool.turns import FIGURES, LEVEL, RUNNING, Turns


class Outcome(Struct):
    """What a site has reported of a turn."""

    moved_kw: list[float]  # by the order's steps
    is_measured: bool
    rebound_kwh: float | None
    is_final: bool


class Turn(Struct, omit_defaults=True):
    """One asset's activation. It ends at its start if it was called off in time."""

    id: str
    site: str
    asset: str
    start_s: int
    end_s: int
    planned_end_s: int
    issued_s: int  # of its latest notice
    # These two are frozen when it is planned: the baseline by the order's steps, and its figures.
    baseline_kw: list[float]
    figures: Annotated[list[float], Meta(min_length=FIGURES, max_length=FIGURES)]
    is_cancelled: bool = False  # whether its latest notice is a cancellation
    is_answered: bool = False  # whether that notice has had its receipt
    dropped: str | None = None  # why the site did not see it through
    outcome: Outcome | None = None

    @property
    def key(self) -> AssetKey:
        return self.site, self.asset

    @property
    def takes_place(self) -> bool:
        return self.start_s < self.end_s

    def end_at(self, time_s: float) -> None:
        self.end_s = min(self.end_s, max(int(time_s), self.start_s))

    def notice(self, direction: Direction) -> Activation | Cancellation:
        if self.is_cancelled:
            return Cancellation(self.id, True, moment(self.issued_s))
        times = moment(self.start_s), moment(self.end_s), moment(self.issued_s)
        is_set = self.figures[LEVEL] < 1
        power_kw = max(round(abs(self.figures[RUNNING]), 3), 0.001) if is_set else None
        return Activation(self.id, self.asset, direction, *times, power_kw)


class OrderState(Struct, eq=False):
    """An order of any fate. Once its status is final, it has no turns any more."""

    version: Literal[1]
    received_s: float
    status: OrderStatus
    order: Order | None = None  # None if it was not judged, so that it can be sent again.
    turns: list[Turn] = field(default_factory=list)

    @property
    def terms(self) -> Order:
        """The order, of a state that has turns."""
        assert self.order
        return self.order

    @property
    def is_active(self) -> bool:
        return self.status.state in ("accepted", "running")

    @property
    def edges_s(self) -> Floats:
        start_s, end_s = period(self.terms)
        return np.append(np.arange(start_s, end_s, STEP_S, dtype=float), end_s)

    def add_turns(self, pool: str, keys: list[AssetKey], turns: Turns, now_s: float) -> list[Turn]:
        """Add planned turns, and return them. Their ids fit a small relay, and are never reused."""
        mark = zlib.crc32(f"{pool} {self.status.id} {self.received_s}".encode())
        prefix, issued_s = f"{self.status.id[:44]}-{mark:08x}", int(now_s)
        times = np.array([turns.start_s, turns.end_s], int).T.tolist()
        frozen = (
            each.astype(float).round(4).tolist() for each in (turns.baseline_kw, turns.figures.T)
        )
        rows = enumerate(zip(keys, times, *frozen, strict=True), len(self.turns) + 1)
        new = [
            Turn(f"{prefix}-{number}", site, asset, start_s, end_s, end_s, issued_s, base, figures)
            for number, ((site, asset), (start_s, end_s), base, figures) in rows
        ]
        self.turns += new
        return new

    def summed_terms(self) -> Floats:
        """Return the terms of all turns as they now stand, as rows x steps."""
        return np.asarray(self.as_table().terms().sum(axis=1, dtype=float))

    def as_table(self) -> Turns:
        edges_s, turns = self.edges_s, self.turns
        return Turns(
            SIGNS[self.terms.direction],
            edges_s,
            np.array([each.baseline_kw for each in turns]).reshape(-1, len(edges_s) - 1),
            np.array([each.figures for each in turns]).reshape(-1, FIGURES).T,
            np.array([each.start_s for each in turns], float),
            np.array([each.end_s for each in turns], float),
        )


def rounded(values: Floats) -> list[float]:
    plain: list[float] = (values.round(3) + 0.0).tolist()
    return plain
