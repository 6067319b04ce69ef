"""Which family a Modbus unit belongs to, from what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from drivers.device import Raw, Values
from drivers.modbus.bus import values_of
from drivers.modbus.codec import decode, text_of
from drivers.modbus.sunspec import discover
from drivers.modbus.word_order import better_order, is_usual
from drivers.point import Table, WordOrder
from drivers.profile import Profile, Sign

Ask = Callable[[Table, int, int], list[int] | None]


@dataclass(frozen=True)
class Match:
    profile: Profile
    values: Values
    is_certain: bool  # the device names its model
    word_order: WordOrder | None = None  # if not the profile's
    alike: list[str] = field(default_factory=list)  # profiles that fit as well


def recognise(ask: Ask, profiles: Sequence[Profile]) -> Match | None:
    if sunspec := _sunspec(ask, profiles):
        return sunspec
    fixed = [profile for profile in profiles if profile.protocol == "modbus"]
    named = [p for p in fixed if any(sign.unique and _shows(ask, sign) for sign in p.signs)]
    ranked = [found for profile in named or fixed if (found := _fit(ask, profile, bool(named)))]
    if not ranked:
        return None
    rank, best = max(ranked, key=lambda found: found[0])
    alike = [match.profile.name for other, match in ranked if other == rank and match is not best]
    return Match(best.profile, best.values, best.is_certain, best.word_order, alike)


def _sunspec(ask: Ask, profiles: Sequence[Profile]) -> Match | None:
    layout = discover(lambda address, count: ask("holding", address, count))
    if layout is None:
        return None
    general, *makers = (profile for profile in profiles if profile.protocol == "sunspec")
    profile = next((p for p in makers if layout.is_by(p.name.removeprefix("sunspec-"))), general)
    found: Values = {}
    for name, point in layout.registers.items():
        words = ask("holding", point.start, point.end - point.start)
        found[name] = decode(point, words) if words else None
    return Match(profile, layout.values(found) or {}, is_certain=True)


def _fit(ask: Ask, profile: Profile, is_named: bool) -> tuple[tuple[int, int], Match] | None:
    verdicts = [_shows(ask, sign) for sign in profile.signs]
    if False in verdicts and not is_named:
        return None
    raw = {}
    for name, point in profile.registers.items():
        words = ask(point.table, point.start, point.end - point.start)
        if words is None and profile.modbus.either_table:
            words = ask("holding", point.start, point.end - point.start)
        if words:
            raw[name] = Raw(point.table, point.start, words)
        elif not raw and not any(verdicts):
            return None
    order = (better_order(profile, raw) or (None,))[0]
    values = values_of(profile.changed(word_order=order) if order else profile, raw)
    given = {name: value for name, value in values.items() if value}
    if not is_named:
        is_partial = 2 * len(raw) <= len(profile.registers)
        if is_partial or not given or not all(map(is_usual, given, given.values())):
            return None
    return (verdicts.count(True), len(given)), Match(profile, values, is_named, order)


def _shows(ask: Ask, sign: Sign) -> bool | None:
    """None if it says nothing either way: many devices answer 0 for registers that they lack."""
    count = (max(map(len, sign.text)) + 1) // 2 if sign.text else sign.size
    words = ask(sign.table, sign.address, count)
    if not words or not any(words):
        return None
    if sign.text:
        texts = (text_of(words, low_byte_first=order) for order in (False, True))
        return any(text.startswith(sign.text) for text in texts)
    value = decode(sign, words)
    return bool(value) if sign.one_of else value is not None
