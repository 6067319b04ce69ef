"""Compares this installation's processor time with another's, in one run."""

from collections.abc import Callable


def compare(
    ours: Callable[[], float], other: Callable[[], float], rounds: int, budget: float
) -> None:
    """Print the fastest round of each, and their ratio. Each callable returns its seconds."""
    # They take turns, so that a busy spell of the machine slows both.
    times = [(ours(), other()) for _ in range(rounds)]
    ours_s, other_s = map(min, zip(*times, strict=True))
    print(f"This one {ours_s:.1f} s, the other {other_s:.1f} s of processor time: ", end="")
    print(f"{ours_s / other_s:.2f} times as much (budget {budget})")
