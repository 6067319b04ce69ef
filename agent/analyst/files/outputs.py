"""Files that a command writes its results to."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from agent.common.errors import UserError


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """By option. Refuses now what would fail after the long work, or destroy another file."""
    taken = list(inputs)
    for option, path in outputs.items():
        if path is None:
            continue
        with _explained(path, option):
            for other in taken:
                both = path.exists() and other.exists()
                if path.samefile(other) if both else path.resolve() == other.resolve():
                    raise UserError(f"{option} would overwrite {other}", "choose another name")
            if path.is_dir() or not path.parent.is_dir():
                cause = "it is a folder" if path.is_dir() else "its folder does not exist"
                raise UserError(f"cannot write {path}: {cause}", f"choose another {option}")
        taken.append(path)


@contextmanager
def writing(path: Path, option: str) -> Iterator[TextIO]:
    with _explained(path, option), path.open("w", encoding="utf-8") as file:
        yield file


@contextmanager
def _explained(path: Path, option: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot write {path}: {error.strerror}", f"choose another {option}"
        ) from None
