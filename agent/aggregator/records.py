"""What a pool makes of each site's own record of its offers, which comes in `score`."""

from collections.abc import Mapping
from typing import NamedTuple, get_args

import msgspec

from agent.aggregator import incoming
from agent.aggregator.incoming import PackedOutlook
from agent.common.contract.site import Direction

DIRECTIONS: tuple[Direction, ...] = get_args(Direction)
# A record counts as much as the stated confidence once it has this many tries, some hours' worth.
EVEN_AT_TRIES = 50
MOST_TRIES = 10**9
FAILING_SHORTFALL = 0.05


class Record(NamedTuple):
    tried: int
    hold_kept: float | None
    firm_kept: float | None

    @property
    def kept(self) -> float:
        """Return the lower of its known shares."""
        return min((each for each in self[1:] if each is not None), default=1.0)


Records = dict[tuple[str, Direction], Record]  # by asset and direction


class Standing(NamedTuple):
    shortfall: float  # the share by which its offers are kept less often than they state
    is_proven: bool  # whether they count towards the pool's firm power


def read_records(score: dict[str, object]) -> Records:
    """Return the records in a score. One in another format has none, which is no fault."""
    try:
        offers = msgspec.convert(score, incoming.OfferScores).offers
    except msgspec.ValidationError:
        return {}
    return {
        (asset[:64], direction): Record(min(each.tried, MOST_TRIES), each.hold_kept, each.firm_kept)
        for asset, both in offers.items()
        for direction, each in (both or {}).items()
        if each and each.tried
    }


def standing(record: Record | None, offer: PackedOutlook) -> Standing:
    """Return how far an offer is trusted. A good record earns no more than the offer states."""
    if record is None:
        return Standing(0.0, offer.quality == "good")
    weight = record.tried / (record.tried + EVEN_AT_TRIES)
    is_tried = offer.quality == "learning" and record.firm_kept is not None and weight >= 0.5
    shortfall = weight * max(offer.confidence - record.kept, 0)
    return Standing(shortfall, offer.quality == "good" or is_tried)


def describe_failures(records: Records, outlooks: Mapping[str, PackedOutlook]) -> str:
    """Return the offers that are kept clearly less often than they state, or an empty string."""
    return ", ".join(
        f"{asset} {direction} kept {record.kept:.0%}"
        for (asset, direction), record in records.items()
        if (offer := outlooks.get(f"flexibility/{asset}"))
        and standing(record, offer).shortfall > FAILING_SHORTFALL
    )[:200]
