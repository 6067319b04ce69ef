"""Parses one cell as a date, a time of day, both, a span of time or a number."""

import math
import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from agent.analyst.files.words import UNITS, fold
from forecasting.core.calendar import EPOCH
from forecasting.core.time import DAY_S, HOUR_S

NO_DAY = -1
YEARS = range(1980, 2200)
LONGEST_CELL = 100
CACHED_CELLS = 2048  # The sample's cells are parsed several times.
MONTHS = (
    "jan|jae|gen|ene", "feb|fev", "mar|mrt|maa|mrz|mae", "apr|avr|abr", "ma[yig]|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckt]t", "nov", "de[cz]|dic",
)  # fmt: skip
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1}
ZONE_HOURS |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
MISSING = {"", "nan", "null", "none", "nil", "na", "n/a", "n.a.", "n.v.", "n.v.t.", "k.a.", "?"}
MISSING |= {"-", "--", "---", "\u2013", "\u2014", "unavailable", "unknown", "undefined"}
SWITCHES = {"on": 1.0, "true": 1.0, "wahr": 1.0, "off": 0.0, "false": 0.0, "falsch": 0.0}

_WEEKDAY = r"(?:[^\W\d]+\.?,? )?"
_NUMERIC_DATE = re.compile(_WEEKDAY + r"(\d{1,4})([-./]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_NAMED_DATES = (
    re.compile(r"(?:[a-z]+ )?(?P<d>\d\d?)[a-z]{0,2}? ?(?P<m>[a-z]{3,}) ?(?P<y>\d\d|\d{4})"),
    re.compile(r"(?:[a-z]+ )?(?P<m>[a-z]{3,}) (?P<d>\d\d?)[a-z]{0,2} (?P<y>\d\d|\d{4})"),
    re.compile(r"(?P<y>\d{4}) (?P<m>[a-z]{3,}) (?P<d>\d\d?)"),
)
_OFFSET = r"(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<oh>\d\d?):?(?P<om>[0-5]\d)?)?"
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:h](?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?|(?=\s?[ap]\.?m))"
    rf"\s?(?:(?P<half>[ap])\.?m\.?|uhr|uur|h)? ?{_OFFSET}(?: ?\([^)]*\)|\[[\w/]+\])?"
)
_ODD_STAMPS = (
    (
        re.compile(r"(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)?(Z|[-+]\d+)?"),
        "{0}-{1}-{2} {3}:{4}:{5}{6}",
    ),
    (re.compile(r"(.{6,}[ T])(\d\d?)[.h](\d\d)(?:\.(\d\d))?(Z?)"), "{0}{1}:{2}:{3}{4}"),
    (re.compile(r"(\d\d?:[\d:]+(?: [AaPp][Mm])?),? (.{6,})()"), "{1} {0}"),
)
_SPAN = re.compile(
    r"(.*?\d:\d\d(?::\d\d)?(?: ?[ap]m|z|[-+]\d\d:\d\d(?=/| ))?)"
    r" ?(?:[-/\u2013]|bis|to|tot|à) ?(.*\d:\d\d.*)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[$€£]? ?([-+]?)[$€£]?([\d.,' ]*\d[.,]?)(e[-+]?\d+)? ?([km]?wh?|°c|[%€])?")
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")


class Date(NamedTuple):
    """Holds a date as days since 1970 for each order of its parts, or NO_DAY if that is invalid."""

    day_first: int
    month_first: int
    year_first: int
    is_dotted: bool = False


class Number(NamedTuple):
    value: float  # reading an ambiguous mark as the decimal one
    decimal: str = ""  # the mark that this cell proves to be decimal
    ambiguous: str = ""  # a mark that may be decimal or not, as in 1,234
    is_grouped: bool = False
    unit: str = ""


def strip_cell(cell: str) -> str:
    """Return the cell without padding, or the quotes that make a spreadsheet keep it as text."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


@lru_cache(maxsize=CACHED_CELLS)
def read_date(cell: str) -> Date | None:
    text = re.sub(r"(?<=\d)(?:[T_]|,| -| at| um| om| à)$", "", strip_cell(cell[:LONGEST_CELL]))
    if found := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, third = found.groups()
        if len(first) == 4:
            return _unambiguous_date(first, second, third)
        last = _day(first, second, third) if len(third) == 2 == len(first) else NO_DAY
        days = _day(third, second, first), _day(third, first, second), last
        return Date(*days, mark == ".") if max(days) != NO_DAY else None
    if len(text) == 8 and text.isdecimal():
        return _unambiguous_date(text[:4], text[4:6], text[6:])
    if re.search(r"\d", text) and re.search(r"[^\W\d]{3}", text):
        for found in filter(None, (each.fullmatch(fold(text)) for each in _NAMED_DATES)):
            for month, names in enumerate(MONTHS, 1):
                if re.match(names, found["m"]):
                    return _unambiguous_date(found["y"], str(month), found["d"])
    return None


def read_clock(cell: str) -> tuple[float, float] | None:
    """Return the seconds since midnight and the offset from UTC, which is NaN if not given."""
    found = _CLOCK.fullmatch(strip_cell(cell).lower().lstrip("t_"))
    if not found:
        return None
    hour, half, zone, sign = int(found["h"]), *found.group("half", "zone", "sign")
    if (zone and zone not in ZONE_HOURS) or (half and hour > 12) or int(found["oh"] or 0) > 14:
        return None
    if half:
        hour = hour % 12 + 12 * (half == "p")
    seconds = (
        HOUR_S * hour + 60 * int(found["m"] or 0) + float((found["s"] or "0").replace(",", "."))
    )
    offset = float(HOUR_S) * ZONE_HOURS[zone] if zone else math.nan
    if sign:
        offset = int(sign + "1") * (HOUR_S * int(found["oh"]) + 60 * int(found["om"] or 0))
    return (seconds, offset) if seconds <= DAY_S else None


@lru_cache(maxsize=CACHED_CELLS)
def split_stamp(cell: str) -> tuple[str, str] | None:
    """Return a timestamp's date and time of day as texts. A date alone is at midnight."""
    cell = strip_cell(cell[:LONGEST_CELL])
    if (at := cell.find(":") - 2) > 0 and read_date(cell[:at]):
        return (cell[:at], cell[at:]) if read_clock(cell[at:]) else None
    for pattern, form in _ODD_STAMPS:
        if found := pattern.fullmatch(cell):
            *parts, zone = found.groups()
            text = form.format(*(part or "00" for part in parts), zone or "")
            at = text.find(":") - 2
            if read_date(text[:at]) and read_clock(text[at:]):
                return text[:at], text[at:]
    return (cell, "00:00") if read_date(cell) else None


@lru_cache(maxsize=CACHED_CELLS)
def split_span(cell: str) -> tuple[str, str] | None:
    found = _SPAN.fullmatch(strip_cell(cell[:LONGEST_CELL]))
    if found and all(read_clock(part) or split_stamp(part) for part in found.groups()):
        return found[1], found[2]
    return None


def is_date(cell: str) -> bool:
    """Return whether the cell is a date, a timestamp or a span that starts with one."""
    return len(cell) > 5 and bool(split_stamp(cell) or split_stamp((split_span(cell) or [""])[0]))


def numeric_time_scale(cell: str) -> tuple[float, float] | None:
    """Return the seconds per unit and at zero, for a Unix time or a spreadsheet's serial day."""
    number = read_number(cell)
    for unit_s, zero_s in ((1, 0), (1e-3, 0), (1e-6, 0), (1e-9, 0), (DAY_S, -25569 * DAY_S)):
        if number and 1970 + (number.value * unit_s + zero_s) // 31_556_952 in YEARS:
            return unit_s, zero_s
    return None


def is_time(cell: str) -> bool:
    return is_date(cell) or (len(cell) > 4 and numeric_time_scale(cell) is not None)


@lru_cache(maxsize=CACHED_CELLS)
def read_number(cell: str) -> Number | None:
    """Return the cell's number, with NaN for a missing value, or None if it is no number."""
    text = strip_cell(cell[:LONGEST_CELL]).translate(_LOOKALIKES).lower()
    if (
        text in MISSING
        or text.lstrip("+-") in ("inf", "infinity")
        or text.startswith(("#n", "#div", "#val", "#wert", "#ref"))
    ):
        return Number(math.nan)
    if text in SWITCHES:
        return Number(SWITCHES[text])
    if not (found := _NUMBER.fullmatch(text)):
        return None
    sign, digits, exponent, suffix = found.groups("")
    unit, digits = UNITS.get(suffix, ""), digits.strip()
    if plain := re.fullmatch(r"(\d*)([.,]?)(\d*)", digits):
        whole, mark, part = plain.groups()
        value = float(f"{sign}{whole}.{part}{exponent}")
        if len(part) == 3 and 0 < len(whole) <= 3 and whole[0] != "0" and not exponent:
            return Number(value, ambiguous=mark, unit=unit)
        return Number(value, mark, unit=unit)
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(digits):
            value = float(sign + re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + exponent)
            is_marked = "." in digits or "," in digits
            return Number(value, mark * is_marked, is_grouped=True, unit=unit)
    return None


def is_number(cell: str) -> bool:
    number = read_number(cell)
    return number is not None and not math.isnan(number.value)


def _unambiguous_date(year: str, month: str, day: str) -> Date | None:
    days = _day(year, month, day)
    return None if days == NO_DAY else Date(days, days, days)


def _day(year: str, month: str, day: str) -> int:
    full = int(year) + (len(year) == 2) * (2000 if int(year) < 80 else 1900)
    try:
        return (date(full, int(month), int(day)) - EPOCH).days if full in YEARS else NO_DAY
    except ValueError:
        return NO_DAY
