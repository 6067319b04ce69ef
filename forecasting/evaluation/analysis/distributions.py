"""Tail probabilities. For whole degrees of freedom they are finite sums."""

import math

SIGNIFICANT = 0.05


def normal_below(value: float) -> float:
    return 0.5 * math.erfc(-value / math.sqrt(2))


def chi_square_above(value: float, freedom: int) -> float:
    if value <= 0:
        return 1.0
    half, odd = value / 2, freedom % 2
    powers = (k + odd / 2 for k in range(freedom // 2))
    total = sum(
        math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers
    )
    return min(1.0, total + odd * math.erfc(math.sqrt(half)))


def student_beyond(value: float, freedom: int) -> float:
    """Both tails of Student's t (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
    angle, odd = math.atan(abs(value) / math.sqrt(freedom)), freedom % 2
    total, term = 0.0, math.cos(angle) if odd else 1.0
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    within = math.sin(angle) * total
    return max(0.0, 1 - (2 / math.pi * (angle + within) if odd else within))


def kolmogorov_above(value: float) -> float:
    if value < 0.2:  # the series converges slowly here, to 1
        return 1.0
    return min(
        1.0, 2 * sum((-1.0) ** (k - 1) * math.exp(-2 * (k * value) ** 2) for k in range(1, 50))
    )
