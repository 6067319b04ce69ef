"""Training in pieces, a backup that fails alone, and counters that wrap across a restart."""

import signal
import socket
import time
from contextlib import closing

import numpy as np
import pytest

from agent.common import clock
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.pipeline import training
from agent.gateway.pipeline.parts import encode
from agent.gateway.runtime.agent import Agent
from agent.gateway.runtime.persistence import Persistence
from agent.gateway.runtime.watchdog import Watchdog
from agent.gateway.store import schema
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import IMPORTED, SPREAD, Store
from drivers.device import Reading
from drivers.poller import Poll, Poller
from forecasting.rls.model import RlsModel
from tests.support.sites import GRID, MONDAY, PUMP, site, write_config

DAY = 86400
NOW = MONDAY + 12 * DAY
SERIES = ["grid.power_kw", "home.load_kw"]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(schema, "migrate_in_child", lambda path: None)
    monkeypatch.setattr(training, "PIECE_S", 2 * DAY)
    monkeypatch.setattr(signal, "alarm", lambda seconds: None)


@pytest.fixture
def trained_days(monkeypatch):
    """How many days each call has given a model."""
    days, learn = [], RlsModel.learn

    def counted(model, start_s, values, inputs):
        days.append(len(values) / 96)
        learn(model, start_s, values, inputs)

    monkeypatch.setattr(RlsModel, "learn", counted)
    return days


def import_history(folder):
    """Twelve days, with a gap longer than a piece, and one day spread from a coarser step."""
    starts = [s for s in range(MONDAY, NOW, 900) if not 3 <= (s - MONDAY) / DAY < 8]
    values = np.random.default_rng(1).uniform(0, 3, len(starts)).round(3).tolist()
    cells = [
        (name, start_s, value, SPREAD if start_s < MONDAY + DAY else IMPORTED)
        for name in SERIES
        for start_s, value in zip(starts, values, strict=True)
    ]
    with closing(Store(folder)) as store:
        store.add_imported(cells, dict.fromkeys(SERIES, NOW), overwrite=False)


def live_a_quarter(persistence):
    start_s = persistence.pipeline.open_s
    persistence.pipeline.observe(start_s, {"grid.power_kw": start_s % 7 / 2}, 900)
    persistence.save(start_s + 900, persistence.pipeline.advance(start_s + 900), {})


def models(persistence):
    return encode({name: model.state() for name, model in persistence.pipeline.models.items()})


def test_an_import_is_learnt_in_pieces_between_readings_to_the_last_bit(
    tmp_path, trained_days, monkeypatch
):
    with closing(Persistence(tmp_path, site(tmp_path, GRID), NOW)) as running:
        import_history(tmp_path)
        running.save(NOW, (), {})
        turns, learnt = 0, []
        while not learnt:
            trained_days.clear()
            live_a_quarter(running)
            learnt, turns = running.train(), turns + 1
            assert sum(trained_days) < 5  # Saving and `train` each take one piece.
    assert (learnt, running.is_training) == (SERIES, False)
    assert turns > 5
    monkeypatch.setattr(training, "PIECE_S", training.WINDOW_S)
    with closing(Store(tmp_path)) as store:
        store.drop_states()
    with closing(Persistence(tmp_path, running.pipeline.site, NOW)) as at_once:
        assert models(at_once) == models(running)


def test_a_correction_behind_the_training_starts_it_again(tmp_path):
    with closing(Persistence(tmp_path, site(tmp_path, GRID), NOW)) as running:
        import_history(tmp_path)
        running.save(NOW, (), {})
        running.train()
        running.pipeline.learning.correct(SERIES[0], [MONDAY + 900], NOW)
        assert not running.is_training
        running.save(NOW, (), {})
        while running.is_training:
            running.train()
    with closing(Store(tmp_path)) as store:
        store.drop_states()
    with closing(Persistence(tmp_path, running.pipeline.site, NOW)) as rebuilt:
        assert models(rebuilt) == models(running)


def test_a_start_pulses_after_each_piece(tmp_path, trained_days):
    import_history(tmp_path)
    pulses = []
    Persistence(
        tmp_path, site(tmp_path, GRID), NOW, lambda: pulses.append(sum(trained_days))
    ).close()
    assert pulses == list(range(2, 25, 2))


def test_a_long_start_asks_systemd_for_time_without_claiming_to_be_ready(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        monkeypatch.chdir(tmp_path)
        systemd.bind("notify")
        systemd.settimeout(5)
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        watchdog, later = Watchdog(), time.monotonic() + 11
        monkeypatch.setattr(time, "monotonic", lambda: later)
        watchdog.keep_alive()
        assert systemd.recv(99) == b"EXTEND_TIMEOUT_USEC=600000000"


@pytest.mark.parametrize("failing", ["backup", "store"])
def test_a_retry_repeats_no_training_and_no_writing_of_models(
    tmp_path, trained_days, monkeypatch, failing
):
    import_history(tmp_path)
    with closing(Persistence(tmp_path, site(tmp_path, GRID), NOW)) as running:
        running.save(NOW, (), {})
        monkeypatch.setattr(RlsModel, "state", None)
        if failing == "backup":
            (tmp_path / "backup").rename(tmp_path / "away")
            (tmp_path / "backup").touch()
        else:
            running._store._db.execute("PRAGMA query_only = ON")
        trained_days.clear()
        live_a_quarter(running)
        assert "cannot write" in running.problem.message
        assert bool(running.store_error) == (failing == "store")
        for _ in range(3):
            live_a_quarter(running)
            assert running.train() == []
        if failing == "backup":
            (tmp_path / "backup").unlink()
            (tmp_path / "away").rename(tmp_path / "backup")
        live_a_quarter(running)
        assert running.problem is None
    assert max(trained_days) == 1 / 96
    backed_up = [row.start_s for row in Backup(tmp_path).rows() if row.start_s >= NOW]
    assert backed_up == list(range(NOW, NOW + 5 * 900, 900))


@pytest.mark.parametrize(
    ("away_s", "first_wh", "level_kwh"),
    [(180, 1100, 66.636), (5 * 3600, 500, 131.572), (5 * 3600, 41000, 106.536)],
    ids=["a restart", "a wrap while away", "over half a turn while away"],
)
def test_a_counter_keeps_its_wraps_over_a_restart(
    tmp_path, monkeypatch, away_s, first_wh, level_kwh
):
    (tmp_path / "own.toml").write_text(
        '[points.energy_kwh]\naddress = 0\ntype = "uint16"\nscale = 0.001'
    )
    device = '[devices.idm]\nprofile = "own.toml"\nhost = "127.0.0.1"\nperiod_s = 60'
    setup = load_setup(read_config(write_config(tmp_path, device, PUMP)))
    monkeypatch.setattr(Poller, "start", lambda self: None)
    now = [MONDAY]
    for name in ("wall", "monotonic"):
        monkeypatch.setattr(clock, name, lambda: now[0])

    def run(*readings):
        agent = Agent(setup)
        with agent.running(None):
            for gap_s, wh in readings:
                now[0] += gap_s
                agent.devices.deliver(Poll("idm", Reading({"energy_kwh": wh / 1000})))
                agent.devices.take(0)
        return agent._recorder.pipeline.last_reading("pump.energy_kwh")[1]

    assert run((0, 65500), (60, 14), (1140, 964)) == pytest.approx(66.5)
    now[0] += away_s
    assert run((0, first_wh)) == pytest.approx(level_kwh)
