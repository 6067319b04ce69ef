import numpy as np
import pytest

from agent.aggregator.compression import BATCH, Compressed, compress, expand
from agent.aggregator.sites import Sites
from tests.support.pool import LOAD, encode_messages, forecast, offer, shift
from tests.support.sites import MONDAY

SCALE = np.repeat(np.array([[1], [1000], [1000]], np.float32), 192, axis=1)


def test_any_curves_come_back_exactly_alone_or_among_others():
    rng, originals = np.random.default_rng(0), []
    for number in range(200):
        most = rng.choice([1, 129, 40_000, 2**23, 2**33])
        units = rng.uniform(-most, most, SCALE.shape)
        originals.append(((units.round() if number % 3 else units) / SCALE).astype(np.float32))
    kept = list(compress([each.copy() for each in originals], SCALE))
    assert 50 < sum(isinstance(each, Compressed) for each in kept) < 150
    assert np.array_equal(expand(kept), originals)
    assert all(np.array_equal(expand([a])[0], b) for a, b in zip(kept, originals, strict=True))


@pytest.mark.parametrize("has_energies", [True, False])
def test_rounded_payloads_take_under_half_of_single_precision(has_energies):
    mean = (1 + np.sin(np.arange(192) / 15)).round(3)
    energies = dict.fromkeys(("q05", "q50", "q95"), (mean.cumsum() / 16).round(3).tolist())
    load = forecast(MONDAY, mean / 4, 0, energy_kwh=energies if has_energies else None)
    load["mean"] = (mean / 4).round(3).tolist()
    load["quantiles"] = dict.fromkeys(load["quantiles"], load["mean"])
    boiler = offer(MONDAY, mean, reduce=shift(86400, mean, 0))
    pool, site = Sites(), {LOAD: load, "flexibility/boiler": boiler}
    for topic, payload in encode_messages(dict.fromkeys(range(BATCH), site)):
        pool.take(topic, payload, MONDAY)
    for kind in site:
        kept = pool.by_name["0"].outlooks[kind]
        assert len(kept.curves.small + kept.curves.large) < kept.rows.nbytes / 2
