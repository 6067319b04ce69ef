"""The manual names what the product offers."""

import re
from pathlib import Path

import msgspec
import pytest

from agent.cli import COMMANDS, manual
from agent.common.contract import inputs, pool
from agent.common.contract import site as messages
from agent.gateway.config.file import SiteSettings, read_config
from agent.gateway.config.setup import UplinkSettings, WeatherSettings, load_setup
from agent.gateway.pipeline.assets import KINDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def undocumented(types, *pages):
    text = "".join((ROOT / "docs" / page).read_text() for page in pages)
    names = {field.name for kind in types for field in msgspec.structs.fields(kind)}
    return {name for name in names if f"`{name}`" not in text}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_an_example(command):
    example = re.compile(rf"^(sudo )?flexcast {command}\b", re.M)
    assert any(example.search(page.read_text()) for page in PAGES)


def test_the_page_of_options_is_up_to_date():
    assert (ROOT / "docs" / "options.md").read_text() == manual.page()


def test_every_setting_is_described():
    types = [
        WeatherSettings,
        SiteSettings,
        UplinkSettings,
        *(kind.Settings for kind in KINDS.values()),
    ]
    assert not undocumented(types, "configuration.md")


@pytest.mark.parametrize(
    ("module", "page"), [(messages, "activation.md"), (inputs, "inputs.md"), (pool, "fleet.md")]
)
def test_every_payload_key_is_described(module, page):
    types = {each for each in vars(module).values() if isinstance(each, msgspec.StructMeta)}
    assert not undocumented(
        types - {messages.Message}, "mqtt.md", "activation.md", "orders.md", page
    )


def test_the_example_configuration_loads():
    assert load_setup(read_config(ROOT / "deploy" / "site.toml")).wires


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme, *others = PAGES
    assert [page.name for page in others if f"(docs/{page.name}" not in readme.read_text()] == []
