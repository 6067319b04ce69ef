"""The demo's home with all six kinds of asset, through the real pipeline and into a store."""

from contextlib import closing
from types import SimpleNamespace

import msgspec
import pytest

from agent.common.contract.site import Message
from agent.demo import habits
from agent.demo.site import serve_site
from agent.gateway.config.wiring import series_values
from agent.gateway.integrations.outlook import SiteOutlook
from agent.gateway.runtime.persistence import Persistence
from tests.support.sites import MONDAY

NOW = MONDAY + 14 * 86400 + 18 * 3600  # an evening on which the car is charging
TANK_FROM = NOW - 4 * 3600  # its estimator is the costly part


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    folder, start_s = tmp_path_factory.mktemp("home"), MONDAY
    with serve_site(folder, "mqtt://127.0.0.1:1", "UTC", habits.load_kw, habits.draw_kw) as demo:
        setup = demo.setup
    setup.data_dir.mkdir()
    quarters = []
    with closing(Persistence(setup.data_dir, setup.site, start_s)) as persistence:
        pipeline = persistence.pipeline
        for time_s in range(start_s, NOW + 1, 900):
            for name, values in demo.home.step(time_s, 900).items():
                is_blind = name == "heater" and time_s < TANK_FROM
                shown = {"power_kw": values["power_kw"]} if is_blind else values
                pipeline.observe(time_s, series_values(setup.wires, name, shown), 900)
            quarters += pipeline.advance(time_s)
        persistence.save(NOW, quarters, {})
    return SimpleNamespace(
        now_s=NOW,
        config=demo.config,
        setup=setup,
        outlook=pipeline.outlook(NOW),
        learnt=pipeline.learnt(),
        measurements=[pipeline.measurement(each) for each in quarters[-100:]],
    )


@pytest.fixture
def outlook(home):
    """A copy, for a test to change."""
    copies = [
        Message(each.topic, msgspec.json.decode(each.encoded(), type=type(each.payload)))
        for each in home.outlook
    ]
    return SiteOutlook.of(home.setup.site, copies)
