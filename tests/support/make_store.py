"""Writes this release's store, for later ones to open: `python -m tests.support.make_store`."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from agent import __version__
from agent.gateway.runtime.persistence import Persistence
from tests.support.sites import BOILER, GRID, MONDAY, site

FIXTURES = Path(__file__).parents[1] / "fixtures"
END_S, WAITING = MONDAY + 2 * 86400, 3


def grid_kw(time_s):
    return 3.0 + time_s // 900 % 5


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, letters = Path(name), {}
        with closing(Persistence(folder, site(folder, GRID, BOILER), MONDAY)) as persistence:
            for time_s in range(MONDAY, END_S + 1, 300):
                tank = {"boiler.tank_1_c": 50.0 + time_s // 300 % 7, "boiler.tank_2_c": 60.0}
                powers = {"grid.power_kw": grid_kw(time_s), "boiler.power_kw": time_s % 7 / 3}
                persistence.pipeline.observe(time_s, tank | powers, 900)
                quarters = persistence.pipeline.advance(time_s)
                letters |= {
                    q.start_s: persistence.pipeline.measurement(q).encoded() for q in quarters
                }
                persistence.save(time_s, quarters, dict(sorted(letters.items())[-WAITING:]))
        shutil.copy(folder / "flexcast.db", FIXTURES / f"store-{__version__}.db")


if __name__ == "__main__":
    main()
