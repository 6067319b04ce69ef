"""A file, standard input or a workbook as numbered rows of text, in batches."""

import gzip
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from agent.analyst.files.hints import Progress
from agent.analyst.files.limits import LARGEST_BYTES, MOST_LINES
from agent.analyst.files.text import EXAMPLE, Rows, read_text
from agent.common.errors import UserError

BLOCK_BYTES = 1 << 20
GZIP, ZIP = b"\x1f\x8b", b"PK\3\4"
REFUSED = {
    b"\xd0\xcf\x11\xe0": ("an old or locked Excel workbook", "save it as .xlsx or CSV"),
    b"%PDF": ("a PDF document", "export the data as CSV or .xlsx"),
}


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def opened(path: Path, progress: Progress) -> Iterator[Rows]:
    """The content decides how it is read, never the file's ending."""
    name = name_of(path)
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if file.isatty():
                raise UserError(f"{name} is a terminal", "name a file, or pipe one in")
            if str(path) == "-" or not path.is_file():
                spool = stack.enter_context(tempfile.TemporaryFile())
                spool.writelines(_blocks(file, name))
                file = cast("IO[bytes]", spool)
            if file.seek(0, 2) > LARGEST_BYTES:
                raise _too_large(name)
            if _start(file).startswith(GZIP):
                file = cast(
                    "IO[bytes]", stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb"))
                )
            yield _rows(file, name, progress)
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise UserError(f"{name} is a damaged gzip file", "fetch it again") from None
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}", "check the path") from None


def _rows(file: IO[bytes], name: str, progress: Progress) -> Rows:
    start = _start(file)
    if not start:
        raise UserError(f"{name} is empty", EXAMPLE)
    for magic, (kind, remedy) in REFUSED.items():
        if start.startswith(magic):
            raise UserError(f"{name} is {kind}", remedy)
    if start.startswith(ZIP):
        from agent.analyst.files.workbook import read_workbook

        return read_workbook(file, name, progress)
    return read_text(file, name, lambda: _count_lines(file, name), progress)


def _count_lines(file: IO[bytes], name: str) -> int:
    """Before any is parsed, so that a refusal is quick."""
    feeds = returns = 0
    file.seek(0)
    for block in _blocks(file, name):
        feeds += block.count(b"\n")
        returns += 0 if feeds else block.count(b"\r")
        if max(feeds, returns) > MOST_LINES:
            raise UserError(f"{name} has over {MOST_LINES:,} lines", "split it")
    return max(feeds, returns, 1)


def _blocks(file: IO[bytes], name: str) -> Iterator[bytes]:
    size = 0
    while block := file.read(BLOCK_BYTES):
        if (size := size + len(block)) > LARGEST_BYTES:
            raise _too_large(name)
        yield block


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return start


def _too_large(name: str) -> UserError:
    return UserError(f"{name} is larger than {LARGEST_BYTES >> 30} GiB", "split it")
