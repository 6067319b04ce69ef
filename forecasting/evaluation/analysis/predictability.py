"""Deeg's predictability score: the daily error to expect of a typical-day forecast."""

from forecasting.evaluation.analysis.periodicity import Periodicity

WINDOW_DAYS = 37  # the median of her windows
# The ranges over which she fitted it (table 8.1). Its parabolas mean nothing beyond them.
MOST_DISPERSION_PCT, FEWEST_YEARS, MOST_YEARS = 382, 1, 3


def expected_error(
    dispersion: float, years: float, rhythm: Periodicity, school_correlation: float
) -> float | None:
    """As a share, by table 8.2, whose squared dispersion her equation 8.2 leaves out."""
    if rhythm.day is None or rhythm.week is None:
        return None
    spread = min(100 * dispersion, MOST_DISPERSION_PCT)
    terms = (  # a value, its weight, and that of its square
        (WINDOW_DAYS, -0.1207 - 2.721e-4 * spread, 1.267e-3 - 8.744e-7 * spread),
        (min(max(years, FEWEST_YEARS), MOST_YEARS), 7.814e-3, -1.128e-5),
        (spread, 0.2052, -3.377e-4),
        (abs(rhythm.week), 30.01, -38.45),
        (abs(rhythm.day), -15.02, 16.37),
        (abs(school_correlation), -9.801, 7.983),
    )
    return (15.86 + sum(plain * x + squared * x**2 for x, plain, squared in terms)) / 100
