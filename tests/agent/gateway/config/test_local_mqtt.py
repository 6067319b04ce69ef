"""Where messages go when a site has the household's own broker."""

import pytest

from agent.common.contract.site import Measurement, Message, moment
from agent.common.errors import ConfigError
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.uplink.uplink import Uplink
from tests.support.sites import GRID, mqtt, write_config

METER = '[devices.meter]\nprofile = "mqtt"\npoints.power_kw = "meter/power"\n'


def local(port):
    return mqtt(port).replace("[mqtt]", "[local_mqtt]")


def setup_of(folder, *tables):
    return load_setup(read_config(write_config(folder, *tables, METER, GRID)))


def test_a_device_is_heard_on_the_households_broker(tmp_path):
    (feed,) = setup_of(tmp_path, mqtt(1), local(2)).feeds
    assert [broker.port for broker in feed.brokers] == [2]


def test_one_broker_cannot_be_both(tmp_path):
    with pytest.raises(ConfigError, match="both name"):
        setup_of(tmp_path, mqtt(1), local(1))


@pytest.mark.parametrize("remote", ["", mqtt(1) + "measurements = false\n"])
def test_measurements_that_stay_at_home_reach_the_households_broker(tmp_path, remote):
    uplink = Uplink(setup_of(tmp_path, remote, local(2)), print, None)
    measurement = Message("m", Measurement(moment(0), 900, {}, 0, True))
    uplink.send(measurement)
    waiting = {key: each and each.waiting for key, each in uplink.reports().items()}
    assert waiting == {"broker": 0 if remote else None, "local_broker": 1}
    assert uplink.wants(measurement) == (not remote)
