"""Flex+ 5.4: a fully connected network."""

from typing import Any, ClassVar

import torch

from forecasting.reference.shared.network import (
    CALENDAR_TERMS,
    DROPOUT,
    GIVEN_DAYS,
    READ_DAYS,
    UNITS,
    Network,
)


class Layers(torch.nn.Module):  # type: ignore[misc]
    def __init__(self, per_day: int) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(READ_DAYS * per_day + CALENDAR_TERMS, UNITS),
            torch.nn.ReLU(),
            torch.nn.Dropout(DROPOUT),
            torch.nn.Linear(UNITS, UNITS),
            torch.nn.ReLU(),
            torch.nn.Linear(UNITS, GIVEN_DAYS * per_day),
        )

    def forward(self, before: Any, calendar: Any) -> Any:
        return 1 + self.layers(torch.cat([before.flatten(1) - 1, calendar], dim=1))


class Ffnn(Network):
    name: ClassVar[str] = "ffnn"
    learning_rate: ClassVar[float] = 0.003

    def build(self) -> Layers:
        return Layers(self.per_day)
