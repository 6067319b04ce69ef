"""The CRC-16 variants that meters use."""

from binascii import crc_hqx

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
    """The standard library has this polynomial in C, but with the bits the other way round."""
    value = crc_hqx(data.translate(_MIRRORED), start)
    return _MIRRORED[value & 0xFF] << 8 | _MIRRORED[value >> 8]
