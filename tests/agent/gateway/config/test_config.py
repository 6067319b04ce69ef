import pytest

from agent.common.errors import ConfigError
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.config.wiring import series_values
from agent.gateway.pipeline.pipeline import Pipeline
from tests.support.sites import BOILER, GRID, MONDAY, PUMP, SITE, device, mqtt

GOOD = "\n".join((SITE, mqtt(1883), device("meter", "bus"), device("heater", 502), GRID, BOILER))
URL = 'url = "mqtt://127.0.0.1:1883"'


def load(folder, text, encoding="utf-8"):
    path = folder / "site.toml"
    path.write_bytes(text.encode(encoding))
    return load_setup(read_config(path))


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("volume_l", "volume", "unknown key assets.boiler.volume; did you mean volume_l?"),
        ("[mqtt]", "[mqqt]", "did you mean mqtt?"),
        ("volume_l = 200", "", "assets.boiler.volume_l is missing"),
        ("volume_l = 200", "volume_l =", "assets.boiler.volume_l has no value; give it a value"),
        ("volume_l = 200", "volume_l = # litres", "assets.boiler.volume_l has no value"),
        ("volume_l = 200", "volume_l = 2\nvolume_l = 3", "assets.boiler.volume_l is given twice"),
        ("[assets.boiler]", "[assets.grid]", "assets.grid is given twice"),
        ("[assets.boiler]", "[assets.boiler", "close the bracket"),
        ('"home-17"', '"home-17', "site.id is not valid TOML; close the quotes"),
        ("0.25, 0.75", ".25, .75", "sensor_heights is not valid TOML; write a zero"),
        ("volume_l = 200", "volume_l = -1", "expected a number >= 5"),
        ("volume_l = 200", "volume_l = nan", "volume_l is nan"),
        ("volume_l = 200", "volume_l = 200 l", "without its unit"),
        ("volume_l = 200", "volume_l\xa0= 200", "no-break"),
        ("heater_kw = 3.0", "heater_kw = 3,0", "decimal comma"),
        ("heater_kw = 3.0", 'heater_kw = "3,0"', "decimal comma"),
        ('"home-17"', "\u201chome-17\u201d", "curly quotes"),
        ('"home-17"', "home-17", "put the text in quotes"),
        ("heater_kw = 3.0", "heater_kw = 3000", "heater_kw has a wrong value"),
        ("max_c = 75", "max_c = 50", "assets.boiler: max_c is below setpoint_c"),
        ("0.25, 0.75", "0.75, 0.25", "from the bottom up"),
        ("0.25, 0.75", "0.1, 0.2, 0.3, 0.4, 0.5", "gets no tank_5_c"),
        ("sensor_heights = [0.25, 0.75]", "", "list the tank's probes"),
        ('"home-17"', '"home.17"', "letters, digits"),
        ('"home-17"', '"home-17\\n"', "letters, digits"),
        ('"home-17"', '"pool"', "reserved"),
        ("[assets.grid]", "[assets.home]", "reserved"),
        ("[assets.grid]", '[assets."a/#"]', "letters, digits"),
        ("Europe/Vienna", "Vienna", "did you mean Europe/Vienna?"),
        ("Europe/Vienna", "../../etc", "unknown time zone"),
        ("AT-4", "AT-44", "did you mean AT-4?"),
        ("AT-4", "XX", "unknown holiday region"),
        ('kind = "grid"', 'kind = "gird"', "did you mean grid?"),
        ('device = "meter"', 'device = "metre"', "did you mean meter?"),
        ('device = "meter"', 'points.power_kw = "meter.power"', "did you mean power_kw?"),
        ("eastron-sdm630", "sdm630", "did you mean eastron-sdm630?"),
        ("eastron-sdm630", "own.toml", "own.toml does not exist"),
        ('serial = "bus"', "", "give either host or serial"),
        ('host = "127.0.0.1"', 'host = "127.0.0.1:502"', "give the port separately"),
        ('host = "127.0.0.1"\nport = 502', 'serial = "bus"\nbaud = 19200', "same baud"),
        ("mqtt://127", "http://127", "write mqtt://host:port"),
        (URL, URL + '\nusername = "u"\npassword_file = "gone"', "cannot read password_file"),
        (URL, 'url = "mqtts://127.0.0.1"\nca_file = "gone"', "cannot load ca_file"),
        (URL, URL + '\nca_file = "ca.pem"', "use mqtts://"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, old, new, told):
    assert old in GOOD
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, GOOD.replace(old, new))
    assert told in str(caught.value)
    assert "site.toml" in str(caught.value)


@pytest.mark.parametrize("new", ['url = "mqtt://u:hunter2@127.0.0.1"', 'password = "hunter2"'])
def test_a_misplaced_password_is_not_repeated(tmp_path, new):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, GOOD.replace(URL, new))
    assert "password_file" in str(caught.value)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_reads_what_editors_save(tmp_path, encoding, line_end):
    saved = GOOD.replace("= 200", '= "200"  # für "Küche"').replace("0.25", '"0.25"')
    found = load(tmp_path, saved.replace("\n", line_end), encoding)
    assert found.site.assets == load(tmp_path, GOOD).site.assets


def test_choices_are_taken_in_any_letter_case(tmp_path):
    plain = GOOD.replace('serial = "bus"', 'serial = "bus"\nparity = "E"\nword_order = "low-first"')
    shouted = plain.replace('"E"', '"e"')
    for word in ("boiler", "low-first", "eastron-sdm630", "Europe/Vienna"):
        shouted = shouted.replace(f'"{word}"', f'"{word.upper()}"')
    found, expected = load(tmp_path, shouted), load(tmp_path, plain)
    assert (found.site.assets, found.devices) == (expected.site.assets, expected.devices)
    assert str(found.site.calendar.zone) == "Europe/Vienna"


def test_a_code_page_is_not_guessed_where_it_matters(tmp_path):
    with pytest.raises(ConfigError, match="line 2 is not UTF-8"):
        load(tmp_path, GOOD.replace("[site]", '[site]\ndata_dir = "#zähler"'), "cp1252")


def test_relative_paths_start_at_the_file(tmp_path):
    assert load(tmp_path, GOOD).data_dir == tmp_path / "data"


def test_a_single_point_comes_from_elsewhere(tmp_path):
    setup = load(tmp_path, GOOD + 'points.tank_1_c = "heater.heater_c"')
    values = {"power_kw": 3.0, "heater_c": 30.0, "tank_1_c": 40.0, "tank_2_c": 50.0}
    expected = {"boiler.power_kw": 3.0, "boiler.tank_1_c": 30.0, "boiler.tank_2_c": 50.0}
    assert series_values(setup.wires, "heater", values) == expected


@pytest.mark.parametrize(("mode", "split"), [(1.0, (2, 0)), (0.0, (0, 2)), (None, (None, None))])
def test_one_compressor_is_split_by_its_mode(tmp_path, mode, split):
    tank = BOILER.replace('"heater"', '"idm"') + "cop = 3"
    setup = load(tmp_path, "\n".join((SITE, device("idm", 502), PUMP, tank)))
    values = dict.fromkeys(setup.devices["idm"].profile.points, 2.0) | {"hot_water": mode}
    found = series_values(setup.wires, "idm", values)
    assert (found["boiler.power_kw"], found["pump.power_kw"]) == split
    offers = {m.topic: m.payload for m in Pipeline(setup.site, MONDAY).outlook(MONDAY)}
    assert offers["flexcast/v1/home-17/flexibility/boiler"].excludes == ["pump"]
