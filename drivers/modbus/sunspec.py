"""Walks a SunSpec device's chain of models, and derives PV, battery and grid power from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from drivers.codec import decode, text_of
from drivers.device import Raw, Values
from drivers.errors import DeviceError
from drivers.modbus.connection import UnitFailed
from drivers.profile import MOST_WORDS, Point, Type, WordOrder

# This returns holding registers by address and count, or None if the unit does not have them.
Ask = Callable[[int, int], list[int] | None]

BASES = (40000, 50000, 0)
MARKER = [0x5375, 0x6E53]
END_OF_CHAIN = 0xFFFF
MOST_MODELS = 64
COMMON, STRINGS = 1, 160
MODULE_WORDS = 20
FAULT, ASLEEP = 7, (1, 2, 8)  # an inverter's state
DISCHARGING, CHARGING = 3, 4
SOLAREDGE_BATTERIES = (0xE100, 0xE200, 0xE400)
BATTERY_TIMEOUT_S = 3.0  # SolarEdge's batteries answer more slowly than the inverter.
MOST_FAILED_PROBES = 4  # After this many, a battery that only gives failures is taken to be absent.
MOST_POLLS_BETWEEN_PROBES = 128
BATTERY_UNKNOWN = (
    "the inverter fails to say whether it has a battery, so PV and battery have no value",
    "read it again; the running agent does so itself",
)
LARGEST_KW = 10_000

MISSING = {"int16": 0x8000, "uint16": 0xFFFF, "uint32": 0xFFFF_FFFF, "uint64": 2**64 - 1}
# By model: each quantity's offset from the model's id, its type, and its exponent's offset.
Fields = dict[str, tuple[int, Type, int | None]]
INVERTER: Fields = {
    "ac_kw": (14, "int16", 15),
    "ac_kwh": (24, "uint32", 26),
    "dc_kw": (31, "int16", 32),
    "state": (38, "uint16", None),
}
FLOAT_INVERTER: Fields = {
    "ac_kw": (22, "float32", None),
    "ac_kwh": (32, "float32", None),
    "dc_kw": (38, "float32", None),
    "state": (48, "uint16", None),
}
METER: Fields = {
    "meter_kw": (18, "int16", 22),
    "export_kwh": (38, "uint32", 54),
    "import_kwh": (46, "uint32", 54),
}
FLOAT_METER: Fields = {
    "meter_kw": (28, "float32", None),
    "export_kwh": (60, "float32", None),
    "import_kwh": (68, "float32", None),
}
MODELS: dict[int, Fields] = {
    **dict.fromkeys((101, 102, 103), INVERTER),
    **dict.fromkeys((111, 112, 113), FLOAT_INVERTER),
    **dict.fromkeys((201, 202, 203, 204), METER),
    **dict.fromkeys((211, 212, 213, 214), FLOAT_METER),
    701: {"ac_kw": (10, "int16", 116), "ac_kwh": (19, "uint64", 120)},
    124: {"soc_pct": (8, "uint16", 22), "charge_state": (11, "uint16", None)},
    713: {"soc_pct": (4, "uint16", 8), "capacity_kwh": (2, "uint16", 7)},
    802: {
        "soc_pct": (11, "uint16", 56),
        "charge_state": (16, "uint16", None),
        "storage_kw": (47, "int16", 63),
    },
}


@dataclass
class Layout:
    """The registers in which one unit keeps its quantities."""

    maker: str = ""
    product: str = ""
    registers: dict[str, Point] = field(default_factory=dict)
    ids: dict[str, int] = field(default_factory=dict)  # the model ids to expect, by register
    replies: list[Raw] = field(default_factory=list)  # the words from which it was found
    open_probes: int = 0  # how many discoveries in a row could not tell if a battery is there
    note: tuple[str, str] | None = None
    _polls: int = 0

    def count_poll(self) -> bool:
        """Return whether to discover again. An open probe is repeated at ever longer intervals."""
        self._polls += 1
        due = min(2 ** min(self.open_probes - 1, 16), MOST_POLLS_BETWEEN_PROBES)
        return self.open_probes > 0 and self._polls >= due

    def is_by(self, maker: str) -> bool:
        return maker in self.maker.lower()

    def values(self, found: Values) -> Values | None:
        """Return the points from the registers' values, or None if the models have moved."""
        if any(found[name] not in (None, model) for name, model in self.ids.items()):
            return None
        get = found.get
        ac_kw, ac_kwh = get("ac_kw"), get("ac_kwh") or None  # 0 means "not counted".
        if get("state") == FAULT and not ac_kw and not ac_kwh:
            return {}  # Fronius inverters report this during an internal timeout.
        if ac_kw is None and get("state") in ASLEEP:
            ac_kw = 0.0
        grid_kw = get("meter_kw")
        if grid_kw and self.is_by("solaredge"):
            grid_kw = -grid_kw
        soc_pct = _mean(_named(found, "soc_pct")) if get("capacity_kwh", 1) else None
        flows = self._battery_flows(found)
        battery_kw = _total(flows)
        if self.note:
            soc_pct = battery_kw = None
        is_hybrid = soc_pct is not None or battery_kw is not None or self.note is not None
        is_hybrid |= bool(_named(found, "soc_pct_") or _named(found, "charge_kw_"))
        pv_kw = self._hybrid_pv_kw(found, ac_kw, battery_kw) if is_hybrid else ac_kw
        return {
            "power_kw": ac_kw if "ac_kw" in found else grid_kw,
            "energy_kwh": ac_kwh,
            "pv_power_kw": None if pv_kw is None else max(pv_kw, 0.0),
            "pv_energy_kwh": None if is_hybrid else ac_kwh,
            "battery_power_kw": battery_kw,
            "soc_pct": soc_pct,
            "grid_power_kw": grid_kw,
            "import_kwh": get("import_kwh") or None,
            "export_kwh": get("export_kwh") or None,
        }

    def _battery_flows(self, found: Values) -> list[float | None]:
        """Return the power of each battery, with charging positive."""
        flows = _named(found, "charge_kw_")
        flows += [each and -each for each in _named(found, "discharge_kw_")]
        if flows or "storage_kw" not in found:
            return flows
        power_kw, state = found["storage_kw"], found.get("charge_state")
        if not power_kw:
            return [power_kw]
        if self.is_by("kostal"):
            return [-power_kw]
        # The standard leaves the sign open.
        if state in (CHARGING, DISCHARGING):
            return [abs(power_kw) if state == CHARGING else -abs(power_kw)]
        return [0.0 if abs(power_kw) < 0.1 else None]

    def _hybrid_pv_kw(
        self, found: Values, ac_kw: float | None, battery_kw: float | None
    ) -> float | None:
        """Return the PV power of a hybrid inverter, whose AC power includes the battery's."""
        if self.is_by("solaredge"):
            return _total([found.get("dc_kw"), battery_kw])
        strings = [each for each in _named(found, "string_kw_") if each is not None]
        if strings and not self.is_by("kostal"):  # Its third input may be the battery.
            return _total([*strings])
        return _total([ac_kw, battery_kw])


def timeout_at(address: int, usual_s: float) -> float:
    """Return how long to wait for a register."""
    is_battery = address & 0xFF00 in SOLAREDGE_BATTERIES
    return max(usual_s, BATTERY_TIMEOUT_S) if is_battery else usual_s


def discover(ask_unit: Ask, before: Layout | None = None) -> Layout | None:
    """Return the unit's layout. A failure is raised, because a part of a chain would mislead."""
    layout, role, strings = Layout(), "", None

    def ask(address: int, count: int) -> list[int] | None:
        if words := ask_unit(address, count):
            layout.replies.append(Raw("holding", address, words))
        return words

    base = _find_base(ask_unit)
    if base is None:
        return None
    layout.replies.append(Raw("holding", base, MARKER))
    for model, address, length in _chain(ask, base + 2):
        if model == COMMON and not layout.maker:
            layout.maker = text_of(ask(address + 2, 16) or [])
            layout.product = text_of(ask(address + 18, 16) or [])
        elif model == COMMON and layout.is_by("solaredge"):
            role = text_of(ask(address + 34, 8) or []).lower()
        elif model == STRINGS:
            strings = strings or (address, length)
        elif model in MODELS and not ("production" in role or "consumption" in role):
            _add_model(layout, model, address, length)
    if not layout.registers:
        return None
    if strings and "soc_pct" in layout.registers:
        _add_strings(layout, ask, *strings)
    if layout.is_by("solaredge"):
        _add_solaredge_batteries(layout, ask, before or Layout())
    if layout.is_by("kostal") and "meter_kw" not in layout.registers and (order := ask(5, 1)):
        word_order: WordOrder = "high-first" if order[0] else "low-first"
        layout.registers["meter_kw"] = _maker_float(252, 0.001, LARGEST_KW, word_order)
    return layout


def _find_base(ask: Ask) -> int | None:
    failure = None
    for base in BASES:
        try:
            if ask(base, 2) == MARKER:
                return base
        except UnitFailed as fault:
            failure = fault
    if failure:
        raise failure
    return None


def _chain(ask: Ask, address: int) -> Iterator[tuple[int, int, int]]:
    """Yield each model's id, address and length. Some devices refuse reads of a whole model."""
    for _ in range(MOST_MODELS):
        # Some devices have no length after the end marker, and so refuse or fail this read.
        try:
            head = ask(address, 2) if address < 0xFFFF else None
        except UnitFailed:
            if ask(address, 1) != [END_OF_CHAIN]:
                raise
            return
        if head is None or head[0] in (0, END_OF_CHAIN) or address + 2 + head[1] > 0xFFFF:
            return
        yield head[0], address, head[1]
        address += 2 + head[1]


def _add_model(layout: Layout, model: int, address: int, length: int) -> None:
    """Add a model's new quantities. A later model may only describe the same inverter again."""
    for name, (offset, kind, exponent) in MODELS[model].items():
        if name not in layout.registers and max(offset + 1, exponent or 0) < length + 2:
            exponent_at = None if exponent is None else address + exponent
            layout.registers[name] = _point(name, address + offset, kind, exponent_at)
            _add_id_check(layout, model, address)


def _add_id_check(layout: Layout, model: int, address: int) -> None:
    layout.registers[f"model_at_{address}"] = Point(address, "uint16", "holding")
    layout.ids[f"model_at_{address}"] = model


def _point(name: str, address: int, kind: Type, exponent_at: int | None) -> Point:
    return Point(
        *(address, kind, "holding"),
        scale=0.001 if "_kw" in name else 1.0,
        missing=(MISSING[kind],) if kind in MISSING else (),
        range=(0, 100) if name == "soc_pct" else None,
        exponent_at=exponent_at,
    )


def _add_strings(layout: Layout, ask: Ask, address: int, length: int) -> None:
    count = (length - 8) // MODULE_WORDS
    if count * MODULE_WORDS > MOST_WORDS + 2:  # One request could not span value and exponent.
        return
    is_symo_hybrid = layout.is_by("fronius") and "hybrid" in layout.product.lower()
    for number in range(1, count + 1):
        module = address + 10 + MODULE_WORDS * (number - 1)
        label = text_of(ask(module + 1, 8) or []).lower()
        name = f"string_kw_{number}"
        if label.startswith(("stcha", "stdischa")):
            name = f"{'charge' if label.startswith('stcha') else 'discharge'}_kw_{number}"
        elif is_symo_hybrid and label == "string 2":
            name = "storage_kw"
        layout.registers[name] = _point(name, module + 11, "uint16", address + 4)
    _add_id_check(layout, STRINGS, address)


def _add_solaredge_batteries(layout: Layout, ask: Ask, before: Layout) -> None:
    """Add the batteries. Where a probe gets no verdict, what was known `before` still holds."""
    fault: DeviceError | None = None
    for number, base in enumerate(SOLAREDGE_BATTERIES, 1):
        is_present = f"charge_kw_{number}" in before.registers
        try:
            is_present = is_present if fault else _has_battery(ask, base)
        except DeviceError as error:
            fault, layout.open_probes = error, before.open_probes + 1
            # Silence raises no doubt, because firmware without battery support may stay silent.
            is_doubtful = isinstance(error, UnitFailed) and layout.open_probes <= MOST_FAILED_PROBES
            is_settled = before.registers and not before.note
            layout.note = BATTERY_UNKNOWN if is_doubtful and not is_settled else None
        if is_present:
            layout.registers[f"charge_kw_{number}"] = _maker_float(base + 0x74, 0.001, LARGEST_KW)
            layout.registers[f"soc_pct_{number}"] = _maker_float(base + 0x84, 1, 100)


def _has_battery(ask: Ask, base: int) -> bool:
    capacity = _maker_float(base + 0x42, 0.001, LARGEST_KW)
    try:
        words = ask(capacity.address, 2)
    except DeviceError:
        words = ask(capacity.address, 2)
    return bool(words and (decode(capacity, words) or 0) > 0)


def _maker_float(address: int, scale: float, limit: float, order: WordOrder = "low-first") -> Point:
    """Return a point for a maker's own register, outside the chain of models."""
    return Point(address, "float32", "holding", order, scale, range=(-limit, limit))


def _named(found: Values, start: str) -> list[float | None]:
    return [value for name, value in found.items() if name.startswith(start)]


def _total(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(sum(known), 6) + 0.0 if known and len(known) == len(values) else None


def _mean(values: list[float | None]) -> float | None:
    total = _total(values)
    return None if total is None else total / len(values)
