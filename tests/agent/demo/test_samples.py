"""The samples are what the manual's examples need, and never replace a user's file."""

import json

import pytest

from tests.support.commands import refusal, strict_json, succeeds


def test_the_samples_are_named_and_read_and_a_users_file_stays(tmp_path):
    (tmp_path / "draws.csv").write_text("mine")
    listing = succeeds("demo", "--samples", tmp_path)
    assert all(f"  {each.name} " in listing for each in tmp_path.iterdir())
    assert "left as it is" in listing
    assert (tmp_path / "draws.csv").read_text() == "mine"

    meter, export = (
        json.loads(succeeds("convert", name, "--timezone", "Europe/Vienna", "--json", cwd=tmp_path))
        for name in ("meter.csv", "export.csv")
    )
    assert (len(meter["time"]), meter["read"]["gaps"]) == (120 * 96 + 4, "none")  # 25 October
    assert export["time"] == meter["time"]
    assert export["power_kw"] == pytest.approx(meter["power_kw"], abs=0.001)

    log = tmp_path / "readings.csv"
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:289]))
    output = succeeds("replay", log, "--config", tmp_path / "site.toml", "--every", "18h")
    last = {m["topic"]: m["payload"] for m in map(strict_json, output.splitlines())}
    assert last["flexcast/v1/sample/status"]["problems"] == []
    assert max(last["flexcast/v1/sample/flexibility/boiler"]["reduce"]["hold_s"]) > 0


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot write" in refusal("demo", "--samples", tmp_path / "file" / "samples")
