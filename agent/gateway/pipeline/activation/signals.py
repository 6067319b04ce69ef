"""Makes the leases that relays follow, and lets go of an activation when its guard says so."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from agent.common.contract.site import ReleaseReason, Signal, moment
from agent.gateway.pipeline.activation.account import Account, Booking
from agent.gateway.pipeline.activation.ledger import Ledger
from agent.gateway.pipeline.assets.base import RunningActivation
from agent.gateway.pipeline.outlook import STALE_AFTER_S
from forecasting.flexibility.guard import ASKED_EVERY_S, Hold

LEASE_S, RENEW_S = 180, ASKED_EVERY_S  # A lease outlasts one lost renewal.
EARLY_S = 2  # Readings that come about once a minute then each renew the lease.
BLIND_S = 300  # For so long the guard goes by a reading that should have been replaced.
FIRST_READINGS_S = 600  # After a start, an activation waits this long for a slow device.
# Small relays take 255 bytes. Ids of up to this many characters are made to fit.
LARGEST_BYTES, FITTING_ID = 255, 64


class _Lease(NamedTuple):
    booking: Booking
    issued_s: float
    since_s: float  # From then on the relay has been told the same, without a break.


class _Reading(NamedTuple):
    value: float
    stale_s: float  # when it becomes too old


class Signaller:
    """Gives one asset's signals. It saves nothing: after a restart, the bookings say enough."""

    def __init__(self, account: Account, ledger: Ledger) -> None:
        self._account, self._asset, self._ledger = account, account.asset, ledger
        self._quantities = {self._asset.series(name): name for name in self._asset.reads}
        self._readings: dict[str, _Reading] = {}
        self._lease: _Lease | None = None
        self._has_said_normal = False
        self._first_s = self._last_s = math.inf  # when `due` was first and last called

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        stale_s = time_s + min(max(hold_s, BLIND_S), STALE_AFTER_S)
        for series, name in self._quantities.items():
            if (value := readings.get(series)) is not None:
                self._readings[name] = _Reading(value, stale_s)

    def due(self, now_s: float) -> Signal | None:
        """Return the signal to send now, if any. The guard is asked before every lease."""
        self._first_s, self._last_s = min(self._first_s, now_s), now_s
        lease, released = self._lease, None
        while booking := self._account.running(now_s):
            if lease and lease.booking is booking and now_s < lease.issued_s + RENEW_S - EARLY_S:
                return None
            if not self._has_all(self._readings) and now_s < self._first_s + FIRST_READINGS_S:
                return None
            activation = self._activation(booking, now_s)
            if not activation.hold.held_s and self._asset.must_wait(activation):
                break
            if not (reason := self._release_reason(activation)):
                return self._renew(booking, now_s, now_s - activation.hold.held_s)
            self._ledger.release(booking, now_s, reason)
            released = booking
        over = released or (lease.booking if lease else self._just_over(now_s))
        return self._normal(over, now_s) if over else None

    def next_s(self, now_s: float) -> float:
        """Return when, after `now_s`, a signal may next be due without any new input."""
        times: list[float] = [s for each in self._account.unsettled for s in each.period]
        if self._account.running(now_s):
            times.append((self._lease.issued_s if self._lease else now_s) + RENEW_S)
        return min((each for each in times if each > now_s), default=math.inf)

    def repeat(self) -> None:
        """Make the present signal due again, since the last one may not have arrived."""
        self._lease = self._lease and self._lease._replace(issued_s=-math.inf)
        self._has_said_normal = False

    def abandon(self, now_s: float) -> Signal | None:
        """Let go as of the last call of `due`, since the guard fails or the clock is in doubt."""
        if booking := self._account.running(self._last_s):
            self._ledger.release(booking, self._last_s, "stale")
        over = booking or (self._lease.booking if self._lease else None)
        return self._normal(over, now_s) if over else None

    def _activation(self, booking: Booking, now_s: float) -> RunningActivation:
        since_s = now_s
        if self._lease and self._lease.booking.sign == booking.sign:
            since_s = self._lease.since_s
        elif booking.start_s < self._first_s:  # It began before a restart.
            since_s = booking.start_s
        promised_s = min(booking.start_s + booking.hold_s, booking.end_s) - now_s
        left_s = booking.end_s - now_s
        hold = Hold(now_s, booking.sign, now_s - since_s, left_s, max(promised_s, 0))
        terms = booking.direction, *booking.period, booking.target_kw
        return RunningActivation(now_s, self._present(now_s), *terms, hold)

    def _release_reason(self, activation: RunningActivation) -> ReleaseReason | None:
        if not self._has_all(activation.present):
            return "stale"
        return self._asset.release_reason(activation)

    def _present(self, now_s: float) -> dict[str, float]:
        return {name: each.value for name, each in self._readings.items() if now_s <= each.stale_s}

    def _has_all(self, readings: Mapping[str, object]) -> bool:
        return all(readings.keys() & group for group in self._asset.needs)

    def _just_over(self, now_s: float) -> Booking | None:
        """Return a booking whose last lease may still run, although `normal` was not heard of."""
        if self._has_said_normal:
            return None
        over = (each for each in self._account.bookings if each.takes_place)
        recent = (each for each in over if now_s - LEASE_S <= each.end_s <= now_s)
        return max(recent, key=lambda each: each.end_s, default=None)

    def _renew(self, booking: Booking, now_s: float, since_s: float) -> Signal:
        self._lease, end_s = _Lease(booking, now_s, since_s), booking.end_s
        # A relay should not drop for a moment between two activations that ask the same of it.
        if (following := self._account.running(end_s)) and following.sign == booking.sign:
            end_s = following.end_s
        lease_s = min(end_s - int(now_s), LEASE_S)
        signal = self._signal(booking, now_s, booking.direction, lease_s)
        return _fitted(replace(signal, target_kw=booking.target_kw))

    def _normal(self, booking: Booking, now_s: float) -> Signal:
        self._lease, self._has_said_normal = None, True
        # A notice with other times replaces the booking that the last lease was made for.
        booking = next((b for b in self._account.bookings if b.id == booking.id), booking)
        is_called_off = booking.cancelled or booking.start_s > now_s
        reason = booking.release_reason or ("cancelled" if is_called_off else "ended")
        return _fitted(replace(self._signal(booking, now_s, "normal", 0), reason=reason))

    def _signal(
        self,
        booking: Booking,
        now_s: float,
        state: Literal["normal", "reduce", "increase"],
        lease_s: int,
    ) -> Signal:
        power_kw = self._present(now_s).get("power_kw")
        power_kw = None if power_kw is None else round(power_kw, 3) + 0.0
        return Signal(moment(now_s), state, moment(now_s + lease_s), lease_s, booking.id, power_kw)


def _fitted(signal: Signal) -> Signal:
    """Return the signal, with a short id cut if its characters take too many bytes."""
    while len(signal.id) <= FITTING_ID and len(msgspec.json.encode(signal)) > LARGEST_BYTES:
        signal.id = signal.id[:-1]
    return signal
