"""A program written against a release keeps working: names may be added, but never removed."""

from pathlib import Path

import pytest

from tests.support import interface

RELEASED = {
    line
    for path in (Path(__file__).parent / "fixtures").glob("interface-*.txt")
    for line in path.read_text().splitlines()
}


@pytest.mark.parametrize("part", interface.PARTS)
def test_every_released_name_is_still_there(part, tmp_path):
    released = {line for line in RELEASED if line.startswith(f"{part}: ")}
    assert released
    missing = released - interface.names(part, tmp_path)
    assert not missing, "\n".join(["These were released and are gone:", *sorted(missing)])


def test_no_released_name_goes_unchecked():
    assert {line.partition(":")[0] for line in RELEASED} == interface.PARTS.keys()
