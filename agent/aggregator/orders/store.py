"""Keeps a pool's orders, a file each, and its assets' burdens, as plain JSON with a version."""

from pathlib import Path
from typing import TypeVar

import msgspec

from agent.aggregator.orders.burdens import Burdens
from agent.aggregator.orders.state import OrderState
from agent.common.data_folder import write_whole
from agent.common.errors import UserError

T = TypeVar("T")


class OrderStore:
    """Its writes raise OSError, and its reads UserError."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._burdens = folder, folder / "burdens.json"

    def orders(self) -> list[OrderState]:
        remedy = "move it away; that order is then forgotten, and its sites see their turns through"
        return [_read(path, OrderState, remedy) for path in self._folder.glob("order-*.json")]

    def burdens(self) -> Burdens:
        if not self._burdens.exists():
            return Burdens(1)
        return _read(self._burdens, Burdens, "remove it, and all assets start even")

    def save(self, order_id: str, state: OrderState | None) -> None:
        """Save an order, or with None remove it."""
        path = self._folder / f"order-{order_id}.json"
        if state:
            write_whole(path, msgspec.json.encode(state))
        else:
            path.unlink(missing_ok=True)

    def save_burdens(self, burdens: Burdens) -> None:
        write_whole(self._burdens, msgspec.json.encode(burdens))


def _read(path: Path, kind: type[T], remedy: str) -> T:
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}", "check --data-dir") from None
    except (ValueError, RecursionError):
        raise UserError(f"{path} is damaged, or of a later version", remedy) from None
