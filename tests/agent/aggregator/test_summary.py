"""What a pool makes of its sites' payloads, without a broker."""

import json
import random

import msgspec
import numpy as np
import pytest

from agent.aggregator import correlations, members
from agent.aggregator.group import read_group
from agent.aggregator.pools import Pools
from agent.aggregator.sites import DURATIONS_S, Sites
from agent.aggregator.summary import Concern, publications, summarise
from agent.common.errors import UserError
from forecasting.pool.correlation import Correlation
from tests.support.pool import LOAD, OFFLINE, ONLINE, curve, encode_messages, forecast, offer, shift
from tests.support.sites import MONDAY, stamp

NOW = MONDAY + 100
BOILER = "flexibility/boiler"
HOUR = DURATIONS_S.index(3600)


def summed(sites, pool=None, now_s=NOW, name="all"):
    pool = pool or Sites()
    for topic, payload in encode_messages(sites):
        pool.take(topic, payload, now_s)
    return summarise(name, pool, [], now_s)


def alike(count, payloads):
    return {f"home-{number}": payloads for number in range(count)}


def width(summary):
    quantiles = summary.forecast["home.load_kw"].quantiles
    return quantiles["q95"][0] - quantiles["q05"][0]


def test_starts_are_aligned_and_a_short_end_repeats_the_day_before():
    steps = np.arange(192.0)
    sites = {str(late): {LOAD: forecast(NOW - 900 * late, steps + 1 - late)} for late in (-1, 0, 2)}
    load = summed(sites).forecast["home.load_kw"]
    assert load.start.timestamp() == MONDAY
    assert load.mean[1:190] == (3 * (steps + 1))[1:190].tolist()
    assert load.mean[191] == 3 * 192 - 96
    assert load.energy_kwh["q50"][100] == pytest.approx(sum(load.mean[:101]) / 4, abs=0.05)


def test_an_older_offer_moves_up_and_promises_nothing_beyond_its_end():
    holds = np.where(np.arange(192) % 10 == 0, 3600, 0)
    sites = {"a": {BOILER: offer(NOW - 900, reduce=shift(holds, 1.0, 0.3))}}
    pool = summed(sites).flexibility
    assert np.flatnonzero(pool.reduce[HOUR].assets).tolist() == list(range(9, 192, 10))
    assert pool.increase[HOUR].assets[-2:] == [1, 0]


def test_who_is_in_the_sum():
    def site(status=ONLINE, now_s=NOW, **keys):
        return {"status": status, LOAD: forecast(now_s, **keys), BOILER: offer(now_s, **keys)}

    record = {"steps": 900, "rmse": 1, "persistence_rmse": 2, "cover90": 0.9}
    summary = summed(
        {
            "good": site(later_key=[1]) | {"score": {"series": {"home.load_kw": record}}},
            "new": site(quality="prior") | {"score": {"series": []}, "s2/x": b"?"},
            "ill": site({"state": "degraded", "problems": [{"subject": "a", "message": "b"}]}),
            "poor": site() | {"score": {"series": {"home.load_kw": record | {"cover90": 0.4}}}},
            "rebuilt": site() | {"flexibility/removed": offer(NOW - 86400)},
            "gone": site(OFFLINE),
            "expired": site(now_s=NOW - 7200),
            "blind": site(quality="stale"),
            "pool": site(),
        }
    )
    assert (summary.sites, summary.online, summary.degraded, summary.offline) == (8, 6, 1, 1)
    assert (summary.stale, summary.badly_forecast, summary.rejected) == (2, 1, 0)
    assert summary.forecast["home.load_kw"].mean == summary.flexibility.baseline_kw == curve(5)
    named = [each.name for each in summary.attention]
    assert named == ["gone", "blind", "expired", "ill", "poor"]


BAD = {
    "not JSON": (LOAD, b"\xff{"),
    "a list": (LOAD, b"[]"),
    "deep": (LOAD, b'{"x":' + b"[" * 100_000),
    "large": (LOAD, forecast(NOW, note="x" * 300_000)),
    "NaN": (LOAD, forecast(NOW, float("nan"))),
    "watts": (LOAD, forecast(NOW, 400)),
    "huge": (LOAD, forecast(NOW, 1e300)),
    "unit": (LOAD, forecast(NOW, unit="W")),
    "short": (LOAD, forecast(NOW) | {"mean": [1.0]}),
    "no quantile": (LOAD, forecast(NOW) | {"quantiles": {"q50": curve(1)}}),
    "no energy": (LOAD, forecast(NOW, energy_kwh={})),
    "crossed": (LOAD, forecast(NOW, sd=-0.2)),
    "energy": (LOAD, forecast(NOW, energy_kwh=dict.fromkeys(("q05", "q50", "q95"), curve(1e9)))),
    "step": (LOAD, forecast(NOW, step_s=60)),
    "off the grid": (LOAD, forecast(NOW, start=stamp(NOW))),
    "future": (LOAD, forecast(NOW + 86400)),
    "no zone": (LOAD, forecast(NOW, start="2027-01-04T00:00:00")),
    "probability": ("forecast/car/plugged", forecast(NOW, 3, unit="probability")),
    "firm": (BOILER, offer(NOW, reduce=shift(900, 1, 2))),
    "negative": (BOILER, offer(NOW, reduce=shift(-900, 1, 0))),
    "megawatts": (BOILER, offer(NOW, increase=shift(900, 5000, 0))),
    "state": ("status", {"state": "fine"}),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_payload_is_counted_and_spoils_nothing(case):
    good, pool = alike(2, {LOAD: forecast(NOW), BOILER: offer(NOW)}), Sites()
    clean, summary = summed(good), summed(good | {"bad": dict([BAD[case]])}, pool)
    assert (summary.rejected, summary.attention[0].name) == (1, "bad")
    assert (summary.forecast, summary.flexibility) == (clean.forecast, clean.flexibility)
    assert summed({"bad": {BAD[case][0]: b""}}, pool) == clean


def test_garbled_payloads_never_raise_or_give_a_sum_that_is_not_a_number():
    rng = random.Random(1)
    site = {"status": ONLINE, LOAD: forecast(NOW), BOILER: offer(NOW)}
    child = publications(summed({"a": site}, name="a"))
    sources = encode_messages({"a": site}) + [(t, msgspec.json.encode(p)) for t, p in child.items()]
    for _ in range(150):
        topic, payload = rng.choice(sources)
        at = rng.randrange(rng.choice([min(200, len(payload)), len(payload)]))
        piece = rng.choice([b"", b"-", b"9", b"e30", b"e-40", b"null", b'"'])
        pool = Pools(["a"], DURATIONS_S, 250) if "/pool/" in topic else Sites()
        pool.take(topic, payload[:at] + piece + payload[at + rng.randrange(2) :], NOW)
        summary = summarise("all", pool, [], NOW)
        assert b"null" not in msgspec.json.encode([summary.forecast, summary.flexibility])


def test_a_kept_sum_gives_way_to_news_an_expiry_a_new_step_and_a_new_correlation():
    pool, short = Sites(), forecast(NOW, expires=stamp(NOW + 60))
    summed({"a": {LOAD: forecast(NOW, np.arange(192.0))}, "b": {LOAD: short}}, pool)
    assert pool.totals(NOW + 1) is pool.totals(NOW + 59)

    def load(now_s, sites):
        return summed(sites, pool, now_s).forecast["home.load_kw"]

    assert load(NOW + 60, {}).mean[0] == 0
    assert load(NOW + 900, {}).mean[0] == 1
    assert load(NOW + 900, {"a": {LOAD: forecast(NOW + 900, 7)}}).mean[0] == 7
    pool.learner.correlations["home.load_kw"] = Correlation(1, 2, 10**6)
    assert load(NOW + 900, {}).correlation == 0.5


def test_a_lagging_copy_does_not_replace_a_newer_forecast():
    pool = Sites()
    summed({"a": {LOAD: forecast(NOW, 2)}}, pool)
    assert summed({"a": {LOAD: forecast(NOW - 900, 1)}}, pool).forecast["home.load_kw"].mean[0] == 2


def test_past_its_limit_it_says_that_sites_are_left_out(monkeypatch):
    monkeypatch.setattr(members, "MOST_MEMBERS", 2)
    summary = summed(alike(3, {"status": ONLINE}))
    assert summary.sites == 2
    assert "--sites" in summary.problems[0].remedy


def test_one_site_keeps_its_band_and_many_lie_between_independence_and_the_sum():
    one = width(summed(alike(1, {LOAD: forecast(NOW)})))
    assert one == pytest.approx(2 * 1.645 * 0.2, abs=0.002)
    assert 1.5 * 10 * one < width(summed(alike(100, {LOAD: forecast(NOW)}))) < 0.3 * 100 * one


def test_rare_runs_that_no_quantile_shows_still_give_the_pool_a_band():
    heater = forecast(NOW, 0.0, 0.0) | {"mean": curve(0.1)}  # 3 kW in one step of thirty
    band = summed(alike(30, {"forecast/boiler/power_kw": heater})).forecast["boiler.power_kw"]
    assert band.quantiles["q05"][0] < 1 and 7 < band.quantiles["q95"][0] < 12


def test_a_large_pool_begins_to_follow_its_sites_over_several_quarter_hours(monkeypatch):
    monkeypatch.setattr(correlations, "MOST_BEGUN", 2)
    pool, scales = Sites(), []
    for step in range(4):
        now_s = MONDAY + 900 * step
        measured = {"start": stamp(now_s), "values": {"home.load_kw": 1.1}, "final": True}
        messages = encode_messages(alike(6, {LOAD: forecast(now_s), "measurement": measured}))
        for topic, payload in messages:
            pool.take(topic, payload, now_s + 900)
        scales.append(pool.learner.correlations["home.load_kw"].scale)
    pairs = np.diff(scales, prepend=0) / scales[0]
    assert pairs == pytest.approx([1, 6, 15, 15], rel=0.01)


def test_a_shared_error_is_learnt_once_and_kept(tmp_path):
    rng, pool, count = np.random.default_rng(0), Sites(), 6
    for step in range(15 * 96):
        now_s = MONDAY + 900 * step
        errors = 0.2 * (0.5**0.5 * rng.normal() + 0.5**0.5 * rng.normal(size=count))
        fresh = {LOAD: forecast(now_s)} if step % 96 == 0 else {}
        for site, error in enumerate(errors):
            measured = {"start": stamp(now_s), "values": {"home.load_kw": 1 + error}, "final": True}
            own = encode_messages({site: fresh | {"measurement": measured}})
            again = encode_messages({site: {"measurement": measured | {"revision": 9}}})
            for topic, payload in own + again:
                pool.take(topic, payload, now_s + 900)
    correlations.save(tmp_path / "pool.json", pool.learner.correlations)
    restarted = Sites()
    restarted.learner.correlations.update(correlations.load(tmp_path / "pool.json"))
    summary = summed(alike(100, {LOAD: forecast(NOW)}), restarted)
    load = summary.forecast["home.load_kw"]
    assert (load.correlation_basis, load.correlation) == ("learnt", pytest.approx(0.5, abs=0.08))
    assert width(summary) == pytest.approx(2 * 1.645 * 0.2 * 100 * 0.505**0.5, rel=0.06)

    (tmp_path / "pool.json").write_text('{"version": 2}')
    with pytest.raises(UserError, match="later version"):
        correlations.load(tmp_path / "pool.json")


def test_firm_power_is_more_than_the_sites_own_and_is_kept_though_errors_move_together():
    hour = summed(alike(50, {BOILER: offer(NOW)})).flexibility.reduce[HOUR]
    assert hour.sites_firm_kw[5] == pytest.approx(15)
    assert 1.5 * 15 < hour.firm_kw[5] < hour.power_kw[5] < 50
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(4000, 1)), rng.normal(size=(4000, 50))
    errors = 0.3 * shared + 0.954 * own  # a correlation of 0.09
    delivered = ((1 + 0.7 / 1.645 * errors) * (rng.random((4000, 50)) < 0.95)).sum(axis=1)
    assert 0.95 <= np.mean(delivered >= hour.firm_kw[5]) < 1


def scored(tried=2000, hold_kept=0.96, firm_kept=0.96, **keys):
    record = {"tried": tried, "hold_kept": hold_kept, "firm_kept": firm_kept}
    return {BOILER: offer(NOW, **keys), "score": {"offers": {"boiler": {"reduce": record}}}}


@pytest.mark.parametrize("figure", ["hold_kept", "firm_kept"])
def test_sites_whose_offers_fail_count_for_less_and_are_listed(figure):
    good, bad = (summed(alike(50, scored(**{figure: kept}))) for kept in (0.99, 0.5))
    assert good.flexibility == summed(alike(50, {BOILER: offer(NOW)})).flexibility
    assert (good.offers_fail, good.attention) == (0, [])
    assert bad.flexibility.increase == good.flexibility.increase
    hour = bad.flexibility.reduce[HOUR]
    assert hour.power_kw[5] == pytest.approx(0.55 * 50, rel=0.05)
    assert hour.firm_kw[5] < 0.5 * good.flexibility.reduce[HOUR].firm_kw[5]
    assert bad.offers_fail == 50
    assert bad.attention[0] == Concern("home-0", "offers_fail", "boiler reduce kept 50%")


@pytest.mark.parametrize("keys", [{"tried": 2}, {"tried": -1}, {"firm_kept": "x"}])
def test_a_record_of_a_few_tries_or_in_another_format_accuses_nobody(keys):
    assert summed({"a": scored(hold_kept=0.0, **keys)}).attention == []


def test_new_sites_add_to_the_expected_power_but_only_proven_ones_to_the_firm():
    def hour(sites):
        return summed(sites).flexibility.reduce[HOUR]

    old = {f"old-{number}": {BOILER: offer(NOW)} for number in range(20)}
    for site in (scored(quality="prior"), {BOILER: offer(NOW, quality="learning")}):
        assert not any(hour(alike(30, site)).firm_kw)
        mixed = hour(old | alike(30, site))
        assert mixed.power_kw[5] == pytest.approx(hour(old).power_kw[5] + 30, abs=0.01)
        assert mixed.firm_kw[5] == pytest.approx(hour(old).firm_kw[5], abs=0.05)
    assert hour(alike(20, scored(quality="learning"))).firm_kw == hour(old).firm_kw


@pytest.mark.parametrize(
    ("kinds", "series", "correlation"),
    [
        ({"meter": "grid"}, "meter", 0.03),
        ({"meter": None}, "meter", 0.03),
        ({"meter": "grid", "roof": "pv"}, "meter", 0.3),
        ({"grid": None, "roof": None}, "grid", 0.3),
        ({"meter": "grid", "boiler": "heat_pump"}, "boiler", 0.3),
        ({"meter": "grid", "tank": "boiler"}, "tank", 0.03),
    ],
)
def test_the_prior_correlation_follows_the_kind_not_the_name(kinds, series, correlation):
    site = {f"forecast/{name}/power_kw": forecast(NOW, kind=kind) for name, kind in kinds.items()}
    found = summed(alike(3, site | {LOAD: forecast(NOW)})).forecast[f"{series}.power_kw"]
    assert found.correlation == correlation


def test_heaters_that_are_mostly_off_are_firm_only_together():
    heater = offer(NOW, 0.8, reduce=shift(86400, 0.8, 0.2), increase=shift(3600, 2.2, 1.0))
    few, many = (summed(alike(n, {BOILER: heater})).flexibility.reduce[HOUR] for n in (3, 300))
    assert few.firm_kw[5] == 0
    assert many.sites_firm_kw[5] < many.firm_kw[5] < 0.7 * many.power_kw[5]


def test_a_long_hold_saves_only_in_the_hours_in_which_the_heater_would_run():
    baseline = 2.0 * (np.arange(192) % 96 >= 48)
    nights = offer(NOW, baseline, reduce=shift(86400, 1.0, 0.9))
    pool = summed(alike(20, {BOILER: nights})).flexibility
    assert pool.reduce[HOUR].power_kw[10] == pool.reduce[HOUR].firm_kw[10] == 0
    assert pool.reduce[HOUR].power_kw[60] == pytest.approx(40, rel=0.01)
    assert not any(pool.increase[HOUR + 1].assets)


@pytest.mark.parametrize("age_s", [0, 900])
def test_assets_that_exclude_each_other_are_sold_once(age_s):
    pump = offer(NOW, excludes=["boiler"], reduce=shift(3600, 1.5, 1.0))
    both = summed({"a": {BOILER: offer(NOW - age_s, excludes=["pump"]), "flexibility/pump": pump}})
    assert both.flexibility.reduce == summed({"a": {"flexibility/pump": pump}}).flexibility.reduce
    assert max(both.flexibility.increase[HOUR].assets) == 1


def test_a_pool_of_pools_equals_one_pool_and_says_when_a_part_is_missing():
    rng = np.random.default_rng(2)
    sites = {
        f"home-{n}": {
            "status": ONLINE,
            LOAD: forecast(NOW - n % 2 * 900, rng.uniform(0, 2, 192), rng.uniform(0.1, 1, 192)),
            BOILER: offer(NOW, rng.uniform(0.5, 1.5, 192), quality="good" if n % 4 else "prior"),
        }
        for n in range(12)
    }
    top, names = Pools(["a", "b"], DURATIONS_S, 250), list(sites)
    for name, group in (("a", names[:3]), ("b", names[3:])):
        assert summarise("top", top, [], NOW).problems
        for topic, payload in publications(summed(sites, Sites(group), name=name)).items():
            top.take(topic, msgspec.json.encode(payload), NOW)
    whole, parts = summed(sites), summarise("top", top, [], NOW)
    assert (parts.sites, parts.online, parts.problems) == (12, 12, [])

    def figures(summary):
        load, hour = summary.forecast["home.load_kw"], summary.flexibility.increase[HOUR]
        return np.array([load.mean, *load.quantiles.values(), load.energy_kwh["q05"], hour.firm_kw])

    assert figures(parts) == pytest.approx(figures(whole), abs=0.01)
    top.take(
        "flexcast/v1/pool/b/status",
        json.dumps(OFFLINE | {"version": "", "problems": []}).encode(),
        NOW,
    )
    left = summarise("top", top, [], NOW)
    assert (left.offline, left.flexibility.sites) == (9, 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_group_is_read_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "group"
    path.write_text('# north\r\n a-1 \r\n\r\n"b_2",\ra-1 # again', encoding)
    assert read_group(path) == ["a-1", "b_2"]
    path.write_text("a\nb/+\n", encoding)
    with pytest.raises(UserError, match="line 2"):
        read_group(path)
