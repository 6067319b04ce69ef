"""Starts the `flexcast` command. It runs before anything else is imported."""

import os
import sys
from pathlib import Path


def main() -> None:
    # `agent` and `drivers` are common names. The user's own must not shadow ours when
    # `python -m` or PYTHONPATH has put the current folder on the path.
    ours = Path(__file__).resolve().parent
    names = ("agent", "drivers", "forecasting")

    def shadows(entry: str) -> bool:
        folder = Path(entry).resolve()
        return folder != ours and any(
            (folder / name).exists() or (folder / f"{name}.py").exists() for name in names
        )

    # Moved to the end, not removed: a dependency may live there.
    sys.path.sort(key=shadows)
    # The matrices are tiny: a pool of BLAS threads would only cost memory and time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from agent.cli import cli

    cli(prog_name="flexcast")


if __name__ == "__main__":
    main()
