"""Formats numbers for people to read, and holds the tables and verdicts made of them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from forecasting.core.time import DAY_S, HOUR_S

NOTHING = "-"
NAMES = {
    **{"all": "All days", "workday": "Workday", "saturday": "Saturday", "sunday": "Sunday"},
    **{"dec-feb": "Dec-Feb", "mar-may": "Mar-May", "jun-aug": "Jun-Aug", "sep-nov": "Sep-Nov"},
}


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]  # empty for a list of names and values
    rows: Sequence[Sequence[str]]  # each starts with its name
    note: str = ""


@dataclass(frozen=True)
class Verdict:
    headline: str
    sentences: list[str]


def number(value: float | None, like: float | None = None, sign: str = "") -> str:
    """Format to three digits, or to the decimals that `like` would get, so a column lines up."""
    if value is None:
        return NOTHING
    size = abs(like or value)
    if size and not 1e-6 <= size < 1e12:
        return f"{value:{sign}.2e}"
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
    return f"{value:{sign}z,.{decimals}f}"


def amount(value: float | None, unit: str, sign: str = "") -> str:
    return NOTHING if value is None else f"{number(value, sign=sign)} {unit}".rstrip()


def smallest(values: Iterable[float | None]) -> float | None:
    return min((abs(value) for value in values if value), default=None)


def percent(share: float | None, decimals: int | None = None) -> str:
    if share is None:
        return NOTHING
    if decimals is None:
        decimals = 1 if 0 < abs(share) < 0.0995 else 0
    return f"{share:z,.{decimals}%}"


def fixed(value: float | None, decimals: int = 2) -> str:
    return NOTHING if value is None else f"{value:z,.{decimals}f}"


def p_cell(p_value: float | None) -> str:
    return "<0.001" if p_value is not None and p_value < 0.001 else fixed(p_value, 3)


def p_phrase(p_value: float) -> str:
    return "p<0.001" if p_value < 0.001 else f"p={p_value:.3f}"


def duration(length_s: float) -> str:
    if length_s > 3 * DAY_S:
        return f"{round(length_s / DAY_S, 1):g} days"
    return f"{round(length_s / HOUR_S, 1):g} h" if length_s >= HOUR_S else f"{length_s / 60:g} min"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def join_names(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def in_unit(title: str, unit: str) -> str:
    return f"{title}, in {unit}" if unit else title
