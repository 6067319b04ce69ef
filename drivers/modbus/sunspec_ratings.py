"""Finds where a SunSpec unit tells its battery's capacity, limits and reserve."""

from drivers.device import Values
from drivers.modbus.sunspec import MARKER, SOLAREDGE_BATTERIES, Layout
from drivers.profile import Point, WordOrder

# By model, the most specific first: each quantity's offset from the id, and its exponent's.
MODELS = {
    802: {
        "capacity_kwh": (3, 53),
        "max_charge_kw": (4, 54),
        "max_discharge_kw": (5, 54),
        "reserve_pct": (10, 56),
    },
    713: {"capacity_kwh": (2, 7)},
    124: {"max_charge_kw": (2, 18), "reserve_pct": (7, 21)},
    120: {"capacity_kwh": (19, 20)},
}
SOLAREDGE_CAPACITY_OFFSET = 0x42
KOSTAL_CAPACITY, KOSTAL_WORD_ORDER = 1068, 5
LARGEST_KWH = 10_000


def rating_registers(layout: Layout) -> dict[str, Point]:
    """Return the registers to read beside the layout's own. A unit without a battery has none."""
    if not any(name.startswith("soc_pct") for name in layout.registers):
        return {}
    registers = {}
    for model, (address, length) in _models(layout).items():
        for name, (offset, exponent) in MODELS.get(model, {}).items():
            is_share = name == "reserve_pct"
            if exponent < length + 2:
                registers[f"model_{model}_{name}"] = Point(
                    *(address + offset, "uint16", "holding"),
                    scale=1 if is_share else 0.001,
                    missing=(0xFFFF,) if is_share else (0, 0xFFFF),
                    range=(0, 100) if is_share else None,
                    exponent_at=address + exponent,
                    rare=True,
                )
    for number, base in enumerate(SOLAREDGE_BATTERIES, 1):
        if layout.is_by("solaredge") and f"soc_pct_{number}" in layout.registers:
            address = base + SOLAREDGE_CAPACITY_OFFSET
            registers[f"solaredge_{number}_kwh"] = _capacity(address, "low-first")
    if layout.is_by("kostal"):
        registers |= {
            "kostal_order": Point(KOSTAL_WORD_ORDER, "uint16", "holding", rare=True),
            "kostal_high_first_kwh": _capacity(KOSTAL_CAPACITY, "high-first"),
            "kostal_low_first_kwh": _capacity(KOSTAL_CAPACITY, "low-first"),
        }
    return registers


def ratings(found: Values) -> Values:
    """Return the points, from the values of all the `rating_registers`."""
    values: Values = {}
    for name in MODELS[802]:
        told = (found.get(f"model_{model}_{name}") for model in MODELS)
        values[name] = next((value for value in told if value is not None), None)
    batteries = [kwh for name, kwh in found.items() if name.startswith("solaredge_")]
    if batteries and all(batteries):
        values["capacity_kwh"] = round(sum(filter(None, batteries)), 6)
    if (order := found.get("kostal_order")) is not None:
        own_kwh = found["kostal_high_first_kwh" if order else "kostal_low_first_kwh"]
        values["capacity_kwh"] = own_kwh or values["capacity_kwh"]
    return values


def _models(layout: Layout) -> dict[int, tuple[int, int]]:
    """Return each model's address and length, from the heads that the discovery has read."""
    heads = {raw.address: raw.words for raw in layout.replies if len(raw.words) == 2}
    address = next(at for at, words in heads.items() if words == MARKER) + 2
    models: dict[int, tuple[int, int]] = {}
    while address in heads:
        model, length = heads[address]
        if address + 2 + length <= 0xFFFF:
            models.setdefault(model, (address, length))
        address += 2 + length
    return models


def _capacity(address: int, order: WordOrder) -> Point:
    return Point(address, "float32", "holding", order, 0.001, range=(0.1, LARGEST_KWH), rare=True)
