"""Reads a value's unit from the last word of its name, as in `power_kw`."""

from collections.abc import Mapping

UNITS = {"kw": "kW", "kwh": "kWh", "c": "°C", "k": "K", "h": "h", "pct": "%", "w": "W", "mw": "MW"}


def split_unit(name: str) -> tuple[str, str]:
    if name.endswith("_w_per_k"):
        return name.removesuffix("_w_per_k"), "W/K"
    stem, _, last = name.rpartition("_")
    return (stem, UNITS[last.lower()]) if stem and last.lower() in UNITS else (name, "")


def with_unit(name: str, value: float | None) -> str:
    return "no value" if value is None else f"{value:.12g} {split_unit(name)[1]}".rstrip()


def list_values(values: Mapping[str, float | None], decimals: int = 3) -> str:
    """Return those that have a value, each with its name and unit."""
    known = ((name, round(value, decimals)) for name, value in values.items() if value is not None)
    return ", ".join(f"{name} {with_unit(name, value)}" for name, value in known)
