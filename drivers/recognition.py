"""Works out which profile fits a Modbus unit, from the registers that it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from msgspec import structs

from drivers.codec import better_order, decode, decode_values, is_usual, text_of
from drivers.device import Raw, Values
from drivers.modbus.sunspec import discover
from drivers.modbus.sunspec_ratings import rating_registers, ratings
from drivers.profile import Point, Profile, Signature, Table, WordOrder

UNUSED_ADDRESS = 0xEEE0  # No known family has a register here.


class Ask(Protocol):
    def __call__(
        self, table: Table, address: int, count: int, unit: int | None = None, /
    ) -> list[int] | None:
        """Return the words, or None without a valid reply. A `unit` replaces the device's own."""


@dataclass(frozen=True)
class Match:
    profile: Profile
    values: Values
    is_certain: bool  # the device names its model
    word_order: WordOrder | None = None  # set if it differs from the profile's
    alike: list[str] = field(default_factory=list)  # other profiles that fit equally well


def recognise(ask: Ask, profiles: Sequence[Profile]) -> Match | None:
    """Return the best match. `ask` should cache, since families share many questions."""
    if sunspec := _match_sunspec(ask, profiles):
        return sunspec
    fixed = [profile for profile in profiles if profile.protocol == "modbus"]
    named = [profile for profile in fixed if _is_named(ask, profile)]
    ranked = [found for profile in named or fixed if (found := _rank(ask, profile, bool(named)))]
    if not ranked:
        return None
    rank, best = max(ranked, key=lambda found: found[0])
    alike = [match.profile.name for other, match in ranked if other == rank and match is not best]
    return replace(best, alike=alike)


def _match_sunspec(ask: Ask, profiles: Sequence[Profile]) -> Match | None:
    candidates = [profile for profile in profiles if profile.protocol == "sunspec"]
    layout = discover(lambda address, count: ask("holding", address, count)) if candidates else None
    if layout is None:
        return None
    general, *makers = candidates
    profile = next((p for p in makers if layout.is_by(p.name.removeprefix("sunspec-"))), general)

    def read_all(registers: dict[str, Point]) -> Values:
        return {
            name: decode(point, ask("holding", point.start, point.end - point.start) or [])
            for name, point in registers.items()
        }

    values = layout.values(read_all(layout.registers)) or {}
    if values.get("soc_pct") is not None:
        values |= ratings(read_all(rating_registers(layout)))
    return Match(profile, values, is_certain=True)


def _is_named(ask: Ask, profile: Profile) -> bool:
    """Return whether the device shows the family's model code.

    A short code could be any other reading, so a family with required signs needs a second one.
    """
    if not any(sign.unique and _verdict(ask, profile, sign) for sign in profile.signs):
        return False
    return not _has_required(profile) or (_count_signs(ask, profile) or 0) > 1


def _has_required(profile: Profile) -> bool:
    return any(sign.required for sign in profile.signs)


def _count_signs(ask: Ask, profile: Profile) -> int | None:
    """Return how many of the family's signs the device shows, or None if one rules it out."""
    count = 0
    for sign in profile.signs:
        verdict = _verdict(ask, profile, sign)
        if verdict is False:
            return None
        count += bool(verdict)
    return count


def _rank(ask: Ask, profile: Profile, is_named: bool) -> tuple[tuple[int, int], Match] | None:
    if is_named:
        signs: int | None = sum(bool(_verdict(ask, profile, sign)) for sign in profile.signs)
    else:
        signs = _count_signs(ask, profile)
    has_model_code = any(sign.unique for sign in profile.signs)
    if signs is None or (_has_required(profile) and (not signs or has_model_code != is_named)):
        return None
    raw = {}
    for name, point in profile.registers.items():
        words = _read(ask, profile, point, point.end - point.start)
        if words or point.if_refused is not None:
            raw[name] = Raw(point.table, point.start, words or [])
        elif not raw and not signs:
            return None
    order = (better_order(profile, raw) or (None,))[0]
    values = decode_values(profile.with_registers(word_order=order) if order else profile, raw)
    given = {name: value for name, value in values.items() if value}
    if not is_named:
        is_partial = 2 * len(raw) <= len(profile.registers) and not _has_required(profile)
        if is_partial or not given or not all(map(is_usual, given, given.values())):
            return None
    return (signs, len(given)), Match(profile, values, is_named, order)


def _read(ask: Ask, profile: Profile, point: Point, count: int) -> list[int] | None:
    words = ask(point.table, point.start, count, point.unit)
    if words is None and profile.modbus.either_table and point.table in ("input", "holding"):
        other: Table = "holding" if point.table == "input" else "input"
        return ask(other, point.start, count, point.unit)
    return words


def _verdict(ask: Ask, profile: Profile, sign: Signature) -> bool | None:
    """Return whether a sign speaks for the family or against it, or None if it says nothing."""
    count = sign.words or ((max(map(len, sign.text)) + 1) // 2 if sign.text else sign.size)
    words = _read(ask, profile, sign, count)
    if not words:
        return False if sign.required else None
    if sign.missing and decode(structs.replace(sign, range=None), words) is None:
        return None
    if any(words):
        return _fits(sign, words)
    if not sign.required:
        return None
    # Zeros prove nothing on a device that sends them for any address.
    return _fits(sign, words) and (ask(sign.table, UNUSED_ADDRESS, 1, None) is None or None)


def _fits(sign: Signature, words: list[int]) -> bool:
    if sign.text:
        texts = (text_of(words, low_byte_first=order) for order in (False, True))
        return any(text.startswith(sign.text) for text in texts)
    value = decode(sign, words)
    return bool(value) if sign.one_of else value is not None
