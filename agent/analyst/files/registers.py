"""Tells apart the series of a file that has a row for each register, sensor or meter."""

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.body import Labels
from agent.analyst.files.limits import MOST_REGISTERS
from agent.common.errors import UserError
from forecasting.core.arrays import Floats, Ints

# A few rows that share a time are conflicts or the autumn hour. This share of them is a layout.
SHARED_TIMES = 0.2

Rows = Ints | slice


def find_registers(
    file: str, labels: dict[str, Labels], local: Floats
) -> list[tuple[dict[str, str], Rows]]:
    """Each register's texts by their columns' names, and its rows."""
    usable = {name: each for name, each in labels.items() if each.is_usable}
    telling = [name for name, each in usable.items() if _tells(name, list(each.texts))]
    for name in labels.keys() - usable.keys():
        if words.REGISTER(name):
            raise _too_many(file)
    keys = np.zeros(len(local), np.int64)
    for name in telling:
        keys = _refined(keys, usable[name])
    others = [name for name in usable if name not in telling and len(usable[name].texts) > 1]
    for name in others:
        finer = _refined(keys, usable[name])
        if _distinct(finer, local) - _distinct(keys, local) > SHARED_TIMES * len(local) > 1:
            keys = finer
            telling.append(name)
    if keys.max() >= MOST_REGISTERS:
        raise _too_many(file)
    groups = [np.flatnonzero(keys == key) for key in range(keys.max() + 1)]
    groups.sort(key=lambda rows: rows[0])
    firsts = [rows[0] for rows in groups]
    texts = {
        name: [list(usable[name].texts)[code] for code in usable[name].codes()[firsts]]
        for name in telling
    }
    return [
        ({name: texts[name][at] for name in telling}, rows if len(groups) > 1 else slice(None))
        for at, rows in enumerate(groups)
    ]


def is_unit_column(name: str, texts: list[str]) -> bool:
    return words.UNIT(name) or any(text.lower() in words.UNITS for text in texts)


def _tells(name: str, texts: list[str]) -> bool:
    """Whether a column says what its rows measure, as against how good they are."""
    directions = set(map(words.direction, texts))
    if words.REGISTER(name) or {"import", "export"} <= directions:
        return True
    if is_unit_column(name, texts):
        return any(texts)
    return words.KIND(name) and any(directions) and not words.FOREIGN(name)


def _refined(keys: Ints, labels: Labels) -> Ints:
    if len(labels.texts) == 1:
        return keys
    return np.unique(keys * len(labels.texts) + labels.codes(), return_inverse=True)[1]


def _distinct(keys: Ints, local: Floats) -> int:
    order = np.lexsort((local, keys))
    return int(((np.diff(local[order]) != 0) | (np.diff(keys[order]) != 0)).sum())


def _too_many(file: str) -> UserError:
    return UserError(f"{file} has over {MOST_REGISTERS} registers or sensors", "export fewer")
