"""Flex+ 5.2.5 and 5.3: a long short-term memory, with the weekday."""

from typing import Any, ClassVar

import torch

from forecasting.reference.shared.network import CALENDAR_TERMS, DROPOUT, GIVEN_DAYS, UNITS, Network


class Layers(torch.nn.Module):  # type: ignore[misc]
    """The memory takes in a day's values at a time: 14 steps train far faster than 336."""

    def __init__(self, per_day: int) -> None:
        super().__init__()
        self.memory = torch.nn.LSTM(per_day + CALENDAR_TERMS, UNITS, batch_first=True)
        self.dropout = torch.nn.Dropout(DROPOUT)
        self.output = torch.nn.Linear(UNITS, GIVEN_DAYS * per_day)

    def forward(self, before: Any, calendar: Any) -> Any:
        calendars = calendar[:, None].expand(-1, before.shape[1], -1)
        states, _ = self.memory(torch.cat([before - 1, calendars], dim=2))
        return 1 + self.output(self.dropout(states[:, -1]))


class Lstm(Network):
    name: ClassVar[str] = "lstm"
    learning_rate: ClassVar[float] = 0.01

    def build(self) -> Layers:
        return Layers(self.per_day)
