"""The results of a backtest and of an analysis, from which every report is made."""

from dataclasses import dataclass
from datetime import datetime, tzinfo

from forecasting.core.series import Series
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.days import Days
from forecasting.evaluation.analysis.summary import SeriesSummary
from forecasting.evaluation.comparison import Comparison

WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6, "GW": 1e9}


@dataclass(frozen=True)
class Source:
    file: str
    column: str
    unit: str
    kind: str
    series: Series
    zone: tzinfo
    days: Days

    @property
    def step_weight(self) -> float:
        """A power sums to energy; anything else is simply added up."""
        return self.series.step_s / HOUR_S if self.unit in WATTS else 1.0

    @property
    def sum_unit(self) -> str:
        return f"{self.unit}h" if self.unit in WATTS else self.unit

    def local(self, time_s: int) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone)


@dataclass(frozen=True)
class Pricing:
    currency: str
    files: dict[str, str]  # by market: "prices", "imbalance_prices"
    profile_from: str  # one of the markets
    floored: bool


@dataclass(frozen=True)
class Backtest:
    source: Source
    comparison: Comparison
    forecasts: int
    horizon_s: int
    perfect: list[str]  # the inputs that a model took as known ahead
    # By model. A column of the file has neither.
    cpu_s: dict[str, float]
    notes: dict[str, list[str]]
    pricing: Pricing | None = None


@dataclass(frozen=True)
class Analysis:
    source: Source
    portrait: SeriesSummary
    backtest: Backtest | None  # of the default model, if the series is long enough
