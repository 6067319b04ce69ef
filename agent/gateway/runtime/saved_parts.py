"""Converts a pipeline's parts to rows of the store and back, also from release 0.1.0's rows."""

import logging
from collections.abc import Iterator
from typing import Any

import msgspec

from agent.gateway.pipeline.activation.baselines import LATEST
from agent.gateway.pipeline.parts import encode
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.store.database import Store

log = logging.getLogger("flexcast")

PREFIX = "part "
# Parts that change together share a row, since each changed page of the store is written twice.
# They are known by how their names end. Any other part has a row of its own.
SHARED_ROWS = {
    "parts of each save": (
        *("open quarters", "latest readings", " counter", " track", " state", " recent energy"),
    ),
    "parts of each quarter": (
        *("revisions", " scores", " watch", " trail", " tank", " thermostat", " building"),
        *(" compressor", " indoors", " seen", " recent trace", " evidence", "previews"),
        *(" today", " bands", " idle"),
    ),
    **{f"baselines in slot {slot}": (f" baselines {slot}",) for slot in range(LATEST)},
}
# Release 0.1.0 saved many parts in each of these rows, all of version 1.
RELEASED_ROWS = (
    *("intake", "inputs", "revisions", "lessons", "scores", "scored forecasts"),
    *("activations", "baselines", "trails", "assets", "large"),
)
ASSET_PARTS = {
    "assets": ("state", "building", "compressor", "indoors", "seen"),
    "large": ("tank", "thermostat"),
}

Saved = tuple[str, Any]  # the version, and the state with its identity


def rows_of(pipeline: Pipeline) -> Iterator[tuple[str, tuple[str, bytes]]]:
    """Yield the name, version and JSON of each row of parts, one at a time to save memory."""
    shared: dict[str, dict[str, Saved]] = {row: {} for row in SHARED_ROWS}
    for name, part in pipeline.parts().items():
        version, text = str(part.version), encode(_record(part.state(), part.identity))
        if row := next((row for row, ends in SHARED_ROWS.items() if name.endswith(ends)), None):
            shared[row][name] = version, msgspec.Raw(text)
        else:
            yield PREFIX + name, (version, text)
    for row, parts in shared.items():
        yield row, ("1", encode(parts))


def row_names(store: Store) -> set[str]:
    """Return the rows that may be left from the released layout, or from removed assets."""
    return {n for n in store.state_names() if n.startswith(PREFIX) or n in RELEASED_ROWS}


def restore_parts(store: Store, pipeline: Pipeline, now_s: float) -> None:
    """Give a fresh pipeline each saved part that fits, and note the others among its losses.

    Each is tried on a spare pipeline first, so that none is ever left half restored.
    """
    shared, lost = _shared_parts(store)
    spares = Pipeline(pipeline.site, now_s).parts()
    for name, part in pipeline.parts().items():
        if not (saved := shared.get(name) or store.saved_state(PREFIX + name)):
            continue
        try:
            version, record = saved[0], saved[1] or {}
            if record["identity"] != part.identity:
                continue
            state = part.upgraded(int(version), record["state"])
            spares[name].try_out(state)
        except Exception as error:  # A wrong shape can provoke any error.
            lost[name] = error.with_traceback(None)  # It would keep the spares alive.
        else:
            part.restore(state)
    lost |= pipeline.ledger.finish_restore()
    for name, cause in lost.items():
        note_loss(pipeline, name, cause, now_s)


def note_loss(pipeline: Pipeline, name: str, cause: Exception, now_s: float) -> None:
    log.warning("store: the saved state of %s does not fit: %.200r", name, cause)
    pipeline.discarded_parts.add(name, now_s)


def _record(state: Any, identity: str = "") -> dict[str, Any]:
    return {"identity": identity, "state": state}


def _shared_parts(store: Store) -> tuple[dict[str, Saved], dict[str, Exception]]:
    """Return the parts in shared and released rows, and the rows that cannot be taken apart."""
    parts: dict[str, Saved] = {}
    lost: dict[str, Exception] = {}
    assets = store.state("assets", "1") or {}
    for row in (*SHARED_ROWS, *RELEASED_ROWS):
        if saved := store.saved_state(row):
            version, state = saved
            try:
                if state is None:
                    raise ValueError("it cannot be decoded")
                if row in SHARED_ROWS:
                    parts |= state
                else:
                    parts.update((name, (version, r)) for name, r in _split(row, state, assets))
            except Exception as error:  # A wrong shape can provoke any error.
                lost[row] = error
    return parts, lost


def _split(row: str, state: Any, assets: Any) -> Iterator[tuple[str, Any]]:
    """Yield the parts of a released row. What is missing becomes None, which no part takes."""
    if row in ("inputs", "revisions", "lessons"):
        yield row, _record(state)
    elif row == "activations":
        for name, key in (("bookings",) * 2, ("deliveries", "unsent"), ("spent ids", "spent")):
            yield name, _record(state.get(key))
    elif row == "intake":
        yield "open quarters", _record(state.get("quarters"))
        yield "latest readings", _record(state.get("latest"))
        for word, key in (("counter", "counters"), ("track", "tracks"), ("watch", "watches")):
            yield from ((f"{name} {word}", _record(each)) for name, each in state[key].items())
    elif row in ("assets", "large"):
        for name, each in state.items():
            try:
                identity, own = assets[name]
                pieces = _split_asset(identity, own) if row == "assets" else _split_tank(each)
                yield from ((f"{name} {k}", _record(v, identity)) for k, v in pieces.items())
            except (AttributeError, KeyError, TypeError, ValueError):
                if each:
                    yield from ((f"{name} {k}", None) for k in ASSET_PARTS[row])
    else:
        word = "trail" if row == "trails" else row
        yield from ((f"{name} {word}", _record(each)) for name, each in state.items())


def _split_asset(kind: str, state: Any) -> dict[str, Any]:
    if kind == "heat_pump":
        return {key: state.get(key) for key in ("building", "compressor", "indoors", "seen")}
    return {"state": state}


def _split_tank(state: Any) -> dict[str, Any]:
    tank = {key: each for key, each in state.items() if key != "thermostat"}
    return {"tank": tank, "thermostat": state.get("thermostat")} if state else {}
