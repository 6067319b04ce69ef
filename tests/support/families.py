"""Heat pumps and inverters as their register maps have them, written apart from the profiles."""

import struct
import time
from contextlib import suppress
from dataclasses import dataclass

from tests.support.modbus import TcpServer, float_words, registers, text_words

TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}


@dataclass
class Family:
    blocks: dict  # words by address, under a table, or under a further unit's number
    idle: dict  # the blocks that differ while it does nothing, at 0 °C outdoors
    values: dict  # what a reading of `blocks` must show
    unit: int = 1
    most_words: int = 125


def high_first(number):
    return [number >> 16 & 0xFFFF, number & 0xFFFF]


def low_first(number):
    return high_first(number)[::-1]


CHARGING_TANK = {"outdoor_c": -3.5, "tank_1_c": 48.5, "hot_water": 1, "defrost": 0}
HEAT_PUMP = CHARGING_TANK | {"power_kw": 1.5}
HYBRID = {"pv_power_kw": 3.1, "battery_power_kw": 1.5, "soc_pct": 65, "grid_power_kw": -1.0}
HYBRID |= {"pv_energy_kwh": 7000, "import_kwh": 10000, "export_kwh": 123.4, "reserve_pct": 20}
HYBRID |= {"max_charge_kw": 4, "max_discharge_kw": 5}
MIDEA = {4: [50], 101: [3], 104: [30, 35], 107: [-1], 114: [255, 48], 128: [0, 0x10], 200: [0x0704]}
MIDEA_IDLE = {101: [0], 107: [0], 129: [0]}
MIDEA_VALUES = CHARGING_TANK | {"outdoor_c": -1, "indoor_c": None, "tank_1_c": 48}


def deye_three_phase(code, watts_per_step, volts, amps):
    powers = {590: [-1500], 672: [2000, 1100, 0, 0]}
    blocks = {at: [w // watts_per_step for w in watts] for at, watts in powers.items()}
    blocks |= {0: [code], 20: low_first(100_000), 102: [200], 108: [4 * amps, 9 * amps]}
    blocks |= {115: [10], 117: [20], 146: [0], 166: [30] * 6, 212: [9 * amps, 5 * amps]}
    blocks |= {522: low_first(100_000) + low_first(1234), 534: low_first(70_000)}
    blocks |= {587: [volts, 65], 625: [-1000], 636: [1500]}
    return Family({"holding": blocks}, {"holding": {590: [0], 672: [0] * 4}}, HYBRID, most_words=8)


FAMILIES = {
    "daikin-altherma": Family(
        {
            "input": {20: [0] * 41, 30: [1, 0, 0, 0, 0, 0, 1], 40: [3500, 3000, 4850, -350]}
            | {49: [32766, 150]},
            "holding": {9: [45], 55: [1]},
        },
        {"input": {30: [0] * 7, 43: [0], 50: [0]}, "holding": {55: [0]}},
        HEAT_PUMP | {"indoor_c": None, "tank_2_c": None, "blocked": 1, "backup_heater": 0},
    ),
    "luxtronik": Family(
        {
            "input": {10000: [0b1001], 10002: [1], 10100: [300], 10105: [350, 0x7FFF]}
            | {10108: [-35], 10120: [485, 500], 10300: [52, 15], 10310: high_first(100_000)}
            | {10400: [3, 92, 1]}
        },
        {"input": {10000: [0], 10002: [5], 10108: [0], 10300: [0, 0]}},
        HEAT_PUMP | {"energy_kwh": 10000, "heat_kw": 5.2, "indoor_c": None, "backup_heater": 1},
    ),
    "dimplex-wpm": Family(
        {
            "holding": {1: [-35, 300, 485], 5: [350], 11: [215], 58: [500], 65: [13]}
            | {103: [4, 0], 5167: [10, 520], 5170: [150]},
            "coil": {44: [0], 50: [1]},
        },
        {"holding": {1: [0], 103: [0], 5167: [0, 0], 5170: [0]}},
        HEAT_PUMP | {"heat_kw": 5.2, "indoor_c": 21.5, "backup_heater": 1, "blocked": 0},
    ),
    "kermi-x-center": Family(
        {
            "holding": {3: [-35], 50: [350, 300], 100: [35, 38], 104: [52], 108: [15]}
            | {200: [2], 250: [0]},
            50: {200: [0]},
            51: {100: [485, 500], 202: [301]},
        },
        {"holding": {3: [0], 100: [0, 0], 104: [0], 108: [0], 200: [0]}},
        HEAT_PUMP | {"heat_kw": 5.2, "backup_heater": 1, "blocked": 0},
        unit=40,
    ),
    "thermia-genesis": Family(
        {
            "input": {1: [7], 8: [3000, 3500], 13: [-350], 15: [20000, 4850], 67: [0]}
            | {78: [0, 0, 0], 82: [4, *low_first(100_000)], 121: [215], 157: [520, 150]},
            "holding": {22: [4400, 5200]},
        },
        {"input": {1: [99], 13: [0], 157: [0, 0]}},
        HEAT_PUMP | {"energy_kwh": 10000, "indoor_c": 21.5, "tank_2_c": None, "legionella": 1},
        most_words=16,
    ),
    "weishaupt": Family(
        {
            "input": {30001: [-35], 30006: [20], 31102: [0x8001], 32101: [500, 485]}
            | {33104: [350, 300], 34104: [0, 1], 35101: [1, 0], 36701: [9], 36704: [2862]}
        },
        {"input": {30001: [0], 30006: [0]}},
        CHARGING_TANK | {"energy_kwh": 2862, "indoor_c": None, "backup_heater": 1, "blocked": 1},
        most_words=5,
    ),
    "midea-r290": Family(
        {
            "holding": MIDEA
            | {143: high_first(115_007) + high_first(400_000), 148: [0], 150: [10]}
            | {181: [0], 183: [520], 185: [140]}
        },
        {"holding": MIDEA_IDLE | {150: [0], 183: [0], 185: [0]}},
        MIDEA_VALUES | {"power_kw": 1.5, "energy_kwh": 1150.07, "heat_kw": 5.2},
    ),
    "midea-r32": Family(
        {"holding": MIDEA | {143: high_first(2862) + high_first(9000)}},
        {"holding": MIDEA_IDLE},
        MIDEA_VALUES | {"energy_kwh": 2862},
    ),
    "solarfocus": Family(
        {
            "input": {500: [485], 1101: [2700], 2300: [350, 300], 2304: [0], 2306: [0, 1]}
            | {2310: [61, 9] * 3 + high_first(1_234_567) + [3, 4] * 2 + [1500, 0, 5200]}
            | {2330: [2], 2408: [-35]},
            "holding": {32000: [500]},
        },
        {"input": {2307: [0], 2322: [0, 0, 0], 2330: [0], 2408: [0]}},
        HEAT_PUMP | {"energy_kwh": 1234.567, "heat_kw": 5.2, "indoor_c": None, "blocked": 0},
    ),
    "mtec": Family(
        {
            "holding": {1: [215], 401: [485, 500], 405: [1], 701: [9000, 2862, 2]}
            | {705: [350, 5200, 1500], 710: [300], 1500: [2], 1502: [-35]}
        },
        {"holding": {405: [0], 703: [0], 706: [0, 0], 1500: [0], 1502: [0]}},
        HEAT_PUMP | {"energy_kwh": 2862, "heat_kw": 5.2, "indoor_c": 21.5},
        most_words=1,
    ),
    "mitsubishi-ecodan": Family(
        {
            "holding": {26: [1], 31: [5000], 67: [0], 80: [1], 99: [-35], 102: [3500]}
            | {104: [3000], 106: [4850], 379: [2, 5]}
        },
        {"holding": {26: [0], 80: [0], 99: [0], 379: [0, 0]}},
        CHARGING_TANK | {"power_kw": 2, "backup_heater": 1, "legionella": 0},
    ),
    "huawei-sun2000": Family(
        {
            "holding": {30000: text_words("SUN2000-10KTL-M1".ljust(30, "\0"))}
            | {32064: high_first(3100), 32080: high_first(1500), 32108: high_first(700_000)}
            | {37046: high_first(5000) * 2, 37100: [1] + [0] * 37, 37113: high_first(1000)}
            | {37119: high_first(-12_340) + high_first(1_000_000)}
            | {37758: [0, 10_000, 650, 0, 2] + [0] * 21, 37765: high_first(1500)}
            | {47075: high_first(4000) + high_first(7000), 47081: [950, 50], 47102: [200]}
        },
        {"holding": {32064: [0, 0], 37765: [0, 0]}},
        HYBRID | {"capacity_kwh": 10, "ceiling_pct": 95},
        most_words=64,
    ),
    "sungrow-sh": Family(
        {
            "input": {4999: [0x0E03, 100], 5016: low_first(3100), 5213: low_first(-1500)}
            | {5627: [100], 5634: [20, 30], 5638: [960], 13000: [0b10011]}
            | {13002: low_first(70_000), 13009: low_first(1000), 13019: [2000], 13021: [1500, 650]}
            | {13033: low_first(1500), 13036: low_first(100_000), 13045: low_first(1234)},
            "holding": {13057: [950, 50], 13099: [20], 33046: [500, 500]},
        },
        {"input": {5016: [0, 0], 5213: [0, 0], 13000: [0], 13021: [0]}},
        HYBRID | {"capacity_kwh": 9.6, "ceiling_pct": 95},
    ),
    "goodwe-et": Family(
        {
            "holding": {35001: [10_000], 35011: text_words("GW10K-ET  "), 35100: [0] * 125}
            | {35105: high_first(2000), 35109: high_first(1100), 35113: [-1, -1], 35117: [-1, -1]}
            | {35180: [2000, 0, *high_first(-1500), 3], 35191: high_first(70_000), 36000: [0] * 45}
            | {36015: float_words(123_400) + float_words(10_000_000), 36025: high_first(1000)}
            | {37000: [0] * 24, 37004: [20, 25, 0, 65], 45356: [20]}
        },
        {"holding": {35105: [0, 0], 35109: [0, 0], 35182: [0, 0, 1]}},
        HYBRID,
        unit=247,
    ),
    "deye-single-phase": Family(
        {
            "holding": {0: [3], 16: low_first(50_000), 78: [0x86A0, 5001, 1, *low_first(1234)]}
            | {96: low_first(70_000), 169: [-1000], 175: [1500], 183: [5000, 65]}
            | {186: [2000, 1100, 0, 0, -1500], 210: [80, 100], 217: [10], 219: [15]}
            | {248: [1], 268: [80, 20, 30, 30, 30, 30]}
        },
        {"holding": {186: [0] * 5}},
        HYBRID,
        most_words=8,
    ),
    "deye-three-phase": deye_three_phase(5, watts_per_step=1, volts=5000, amps=20),
    "deye-three-phase-hv": deye_three_phase(6, watts_per_step=10, volts=5000, amps=2),
}


def changed(name, changes):
    """Return a family's words by table and address, with changes. None removes a word."""
    memory = {}
    for blocks in (FAMILIES[name].blocks, changes):
        for table, own in blocks.items():
            memory[table] = memory.get(table, {}) | registers(own)
    return {
        table: {at: word & 0xFFFF for at, word in words.items() if word is not None}
        for table, words in memory.items()
    }


class FamilyServer(TcpServer):
    """Serves a family. It ignores requests in a connection's first `deaf_s`, or in `pause_s`."""

    def __init__(self, name, changes=None, absent=None, deaf_s=0.0, pause_s=0.0, length_error=0):
        super().__init__({})
        self.family = FAMILIES[name]
        self.memory = changed(name, changes or {})
        self._absent, self._length_error = absent, length_error
        self._deaf_s, self._pause_s = deaf_s, pause_s

    def reply(self, unit, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        self.requests.append((time.monotonic(), unit, function, address, count))
        table = TABLES[function] if unit == self.family.unit else unit
        if (unit != self.family.unit and unit not in self.memory) or address in self.unanswered:
            return None
        known = self.memory.get(table, {})
        words = [known.get(at, self._absent) for at in range(address, address + count)]
        if None in words or count > self.family.most_words:
            return bytes([function | 0x80, 2])
        if function <= 2:
            bits = sum(bit << n for n, bit in enumerate(words)).to_bytes((count + 7) // 8, "little")
            return bytes([function, len(bits)]) + bits
        return struct.pack(f">BB{count}H", function, 2 * count, *words)

    def _talk(self, connection):
        ready = time.monotonic() + self._deaf_s
        with connection, suppress(OSError):
            while frame := connection.recv(260):
                if time.monotonic() >= ready and (pdu := self.reply(frame[6], frame[7:])):
                    ready = time.monotonic() + self._pause_s
                    length = len(pdu) + 1 + self._length_error
                    connection.sendall(frame[:4] + struct.pack(">HB", length, frame[6]) + pdu)
