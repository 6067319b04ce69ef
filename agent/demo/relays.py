"""The simulated home's relays, which follow the agent's signals."""

from agent.common.contract.site import Signal
from agent.demo.devices import INCREASE, REDUCE
from agent.demo.home import Home


class Relays:
    """Overrides a device for as long as its last signal's lease lasts, as a real relay does."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._signals: dict[str, Signal] = {}

    def receive(self, asset: str, signal: Signal) -> None:
        if asset in self._home.flexible:
            self._signals[asset] = signal

    def switch(self, time_s: float) -> None:
        """Give the home the commands that hold at a time."""
        self._home.commands = {
            asset: self._command(asset, signal)
            for asset, signal in self._signals.items()
            if signal.state != "normal" and time_s < signal.until.timestamp()
        }

    def _command(self, asset: str, signal: Signal) -> float:
        """Return the share of its full power that a device is told to take."""
        if signal.target_kw:
            return signal.target_kw / self._home.flexible[asset].max_kw
        return REDUCE if signal.state == "reduce" else INCREASE
