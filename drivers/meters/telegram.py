"""What the meter protocols share: telegrams of OBIS registers, byte reading and checksums."""

from abc import ABC, abstractmethod
from binascii import crc_hqx
from dataclasses import dataclass, field

from drivers.device import Values
from drivers.errors import DeviceError

# No parser buffers more than this. An IEC readout with billing history comes to about 10 kB.
LONGEST_TELEGRAM_BYTES = 16 * 1024
DEEPEST_NESTING = 12
WATT, WATT_HOUR = 27, 30

Code = tuple[int, int, int]  # the groups C, D and E of an OBIS code
Registers = dict[Code, float]  # in kW and kWh

NET_POWER, UNSIGNED_POWER = (16, 7, 0), (15, 7, 0)
IMPORT_POWER, EXPORT_POWER = (1, 7, 0), (2, 7, 0)
IMPORT_ENERGY, EXPORT_ENERGY = (1, 8, 0), (2, 8, 0)

LOCKED = (
    "the meter sends whole kWh and no power: it is still locked by its PIN",
    "get the PIN from the meter operator, enter it, and set InF to on and PIn to off",
)


class Malformed(ValueError):
    """The bytes do not follow the protocol."""


@dataclass(frozen=True)
class Telegram:
    protocol: str
    registers: Registers
    locked: bool = False  # The meter sends reduced data, because its PIN was not entered.
    data: bytes = field(default=b"", compare=False, repr=False)  # as it was sent, but decrypted

    @property
    def values(self) -> Values:
        found = {
            "power_kw": self._power(),
            "import_kwh": self._energy(1),
            "export_kwh": self._energy(2),
        }
        return {name: None if v is None else round(v, 9) + 0.0 for name, v in found.items()}

    def _power(self) -> float | None:
        have = self.registers
        if NET_POWER in have:
            return have[NET_POWER]
        if IMPORT_POWER in have or EXPORT_POWER in have:
            return have.get(IMPORT_POWER, 0.0) - have.get(EXPORT_POWER, 0.0)
        signed = (UNSIGNED_POWER, (1, 7, 1), (1, 7, 255))
        return next((have[code] for code in signed if code in have), None)

    def _energy(self, direction: int) -> float | None:
        if (direction, 8, 0) in self.registers:
            return self.registers[direction, 8, 0]
        tariffs = [
            value
            for (c, d, tariff), value in self.registers.items()
            if (c, d) == (direction, 8) and tariff <= 9
        ]
        return sum(tariffs) if tariffs else None


class Parser(ABC):
    """Finds the telegrams in a stream of bytes, which may be cut anywhere."""

    damaged = 0  # how many frames were dropped
    fault: DeviceError | None = None  # why valid frames give no telegram, such as a wrong key
    _buffer = b""

    @abstractmethod
    def feed(self, data: bytes) -> list[Telegram]: ...


def present_code(obis: bytes) -> Code | None:
    """Return the code if it names an electricity register's present value, or else None."""
    if len(obis) == 6 and obis[0] == 1 and obis[1] in (0, 1) and obis[5] == 255:
        return obis[2], obis[3], obis[4]
    return None


def in_kilo(number: int | float, scaler: int) -> float:
    if not (-12 <= scaler <= 12 and abs(number) < 2**64):
        raise Malformed
    return float(number * 10**scaler / 1000 if scaler >= 0 else number / 10 ** (3 - scaler))


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self.at = data, 0

    @property
    def left(self) -> int:
        return len(self._data) - self.at

    def take(self, count: int) -> bytes:
        if not 0 <= count <= self.left:
            raise Malformed
        self.at += count
        return self._data[self.at - count : self.at]

    def byte(self) -> int:
        if self.at >= len(self._data):
            raise Malformed
        self.at += 1
        return self._data[self.at - 1]

    def length(self) -> int:
        """Read a DLMS length: one byte, or a count of bytes followed by those bytes."""
        first = self.byte()
        return first if first < 0x80 else int.from_bytes(self.take(first & 0x7F))


_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _arc_entry(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value


_ARC = [_arc_entry(byte) for byte in range(256)]


def arc(data: bytes) -> int:
    value = 0
    for byte in data:
        value = value >> 8 ^ _ARC[(value ^ byte) & 0xFF]
    return value


def x25(data: bytes) -> int:
    return _reflected_ccitt(data, 0xFFFF) ^ 0xFFFF


def kermit(data: bytes) -> int:
    return _reflected_ccitt(data, 0)


def _reflected_ccitt(data: bytes, start: int) -> int:
    """Compute a reflected CRC quickly, by mirroring the bits for the standard library's CRC."""
    value = crc_hqx(data.translate(_MIRRORED), start)
    return _MIRRORED[value & 0xFF] << 8 | _MIRRORED[value >> 8]
