"""The parts in which a pipeline's state is saved, so that one that does not fit costs no other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from agent.common.contract.site import Problem
from forecasting.core.time import DAY_S

SHOWN_S = 7 * DAY_S
MOST_NAMED = 8
REMEDY = (
    "all else is kept, and habits are learnt again by themselves; send the notices again if "
    "bookings are named, and report it if this followed an upgrade"
)

# A numpy scalar that has slipped into a state is a plain number too.
encode = msgspec.json.Encoder(enc_hook=lambda number: number.item()).encode


@dataclass(frozen=True, slots=True)
class Part:
    """One separately saved piece of state.

    To change its shape, raise `state_version` on the owner's class (1 if absent), and give that
    class `upgrade_state(version, state)`, which returns the state in the next version's shape.
    """

    owner: object
    state: Callable[[], Any]
    restore: Callable[[Any], None]
    # The msgspec type of the state. Without one, it must be shaped like a fresh owner's state.
    layout: Any = None
    # A state that was saved under another identity belongs to other equipment, and is left out.
    identity: str = ""

    @classmethod
    def of(cls, owner: Any, layout: Any = None) -> "Part":
        """Return the part for an object that has `state` and `restore`."""
        return cls(owner, owner.state, owner.restore, layout)

    @property
    def version(self) -> int:
        return getattr(self.owner, "state_version", 1)

    def upgraded(self, version: int, state: Any) -> Any:
        """Return a saved state in today's shape, or raise if there is no way to it."""
        upgrade = getattr(self.owner, "upgrade_state", None)
        while upgrade and 0 < version < self.version:
            version, state = version + 1, upgrade(version, state)
        if version != self.version:
            raise ValueError(f"it has version {version}, not {self.version}")
        return state

    def try_out(self, state: Any) -> None:
        """Raise if a state does not fit. The owner must be fresh, and is of no use afterwards."""
        if self.layout:
            msgspec.convert(state, self.layout, str_keys=True)
        elif not _is_like(state, msgspec.json.decode(encode(self.state()))):
            raise ValueError("its keys, types or lengths are not the expected ones")
        self.restore(state)
        encode(self.state())


def _is_like(saved: Any, fresh: Any) -> bool:
    """Return whether the shapes agree. An empty container matches any saved numbers."""
    if fresh is None:
        return _is_numeric(saved)
    if not isinstance(fresh, dict | list):
        return isinstance(saved, int | float)
    if not isinstance(saved, type(fresh)):
        return False
    if not fresh:
        return _is_numeric(saved)
    if isinstance(saved, dict) and isinstance(fresh, dict):
        return saved.keys() == fresh.keys() and all(_is_like(saved[k], fresh[k]) for k in fresh)
    # In an array, None stands for NaN.
    return len(saved) == len(fresh) and all(
        (one is None and not isinstance(other, dict | list)) or _is_like(one, other)
        for one, other in zip(saved, fresh, strict=True)
    )


def _is_numeric(saved: Any) -> bool:
    if isinstance(saved, dict | list):
        return all(map(_is_numeric, saved.values() if isinstance(saved, dict) else saved))
    return not isinstance(saved, str)


class DiscardedParts:
    """Remembers for a week which saved parts did not fit, so that somebody sees it."""

    def __init__(self) -> None:
        self._found_s: dict[str, float] = {}

    def add(self, name: str, now_s: float) -> None:
        self._found_s = self._recent(now_s) | {name: now_s}

    def problems(self, now_s: float) -> list[Problem]:
        if not (names := sorted(self._recent(now_s))):
            return []
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        named = ", ".join(names[:MOST_NAMED]) + more
        return [Problem("store", f"saved state did not fit and was dropped: {named}", REMEDY)]

    def state(self) -> dict[str, float]:
        return dict(self._found_s)

    def restore(self, state: dict[str, float]) -> None:
        self._found_s = dict(state)

    def _recent(self, now_s: float) -> dict[str, float]:
        return {name: at_s for name, at_s in self._found_s.items() if abs(now_s - at_s) < SHOWN_S}
