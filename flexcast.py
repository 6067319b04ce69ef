"""The `flexcast` command. It runs before anything else is imported."""

import os
import sys
from pathlib import Path

# The agent's libraries import these, but use them only for what the agent hardly ever does.
RARELY_USED = ("click", "pickle", "tokenize")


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

    match sys.argv[1:]:
        case ["run", "--config", config]:
            _run_agent(Path(config))
        case _:
            from agent.cli import cli

            cli(prog_name="flexcast")


def _run_agent(config: Path) -> None:
    """Do what `flexcast run` does, but without the parser, which would hold 2 MiB for years."""
    from agent.common.errors import UserError
    from drivers.deferred import defer

    for name in RARELY_USED:
        defer(name)
    try:
        from agent.gateway.runtime.service import serve

        serve(config)
    except KeyboardInterrupt:
        sys.exit(130)
    except UserError as fault:
        from agent.cli import report_fault

        sys.exit(report_fault(fault))


if __name__ == "__main__":
    main()
