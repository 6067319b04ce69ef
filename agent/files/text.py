"""A delimited text file as rows of cells, whatever its encoding and separator."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TextIO

from drivers.errors import Fault

LONGEST_LINE = 64 * 1024
MOST_LINES = 10_000_000
SEPARATORS = ",;\t|"
EXAMPLE = "give a CSV file with a header such as time,power_kw"


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number. The first is the header."""
    try:
        with path.open("rb") as raw:
            start = raw.peek(4096)
            wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            if b"\0" in start and not wide:
                raise Fault(f"{path} is not UTF-8 text", "save it as CSV in UTF-8")
            # Times and numbers are ASCII, so another code page can spoil names only.
            text = io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", errors="replace")
            yield from _split(_lines(text, path))
    except OSError as error:
        raise Fault(f"cannot read {path}: {error.strerror}", "check the path") from None
    except csv.Error as error:
        raise Fault(f"{path} is not valid CSV: {error}", "check its quotation marks") from None


def _lines(text: TextIO, path: Path) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
        if len(line) > LONGEST_LINE:
            raise Fault(f"{path} line {number} is over {LONGEST_LINE} characters long", EXAMPLE)
        if number > MOST_LINES:
            raise Fault(f"{path} has over {MOST_LINES} lines", "split it")
        yield line


def _split(lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    for skipped, header in enumerate(lines):
        if header.strip(SEPARATORS + ' "\n') and not header.lower().startswith(("sep=", "#")):
            separator = max(SEPARATORS, key=header.count)
            reader = csv.reader(chain([header], lines), delimiter=separator, skipinitialspace=True)
            for cells in reader:
                if "".join(cells).strip():
                    yield skipped + reader.line_num, cells
