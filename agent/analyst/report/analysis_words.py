"""An analysis in a few plain sentences."""

import numpy as np

from agent.analyst.report.backtest_words import BASELINE
from agent.analyst.report.facts import Analysis
from agent.analyst.report.figures import Verdict, amount, duration, percent
from forecasting.core.arrays import from_plain
from forecasting.core.time import DAY_S
from forecasting.evaluation.analysis.dependence import Dependence
from forecasting.evaluation.metrics import Scores

# The least R² for each grade.
GRADES = {"highly": 0.8, "fairly": 0.5, "partly": 0.2, "hardly": -np.inf}
STRONG, WEAK = 0.6, 0.25  # correlations
NOTABLE_DIFFERENCE, NOTABLE_GAPS, FEWEST_SUNDAYS = 0.05, 0.02, 8


def scope(found: Analysis) -> str:
    source, series = found.source, found.source.series
    first, last = source.local(series.start_s), source.local(series.end_s - series.step_s)
    return (
        f"{source.column} ({source.kind}): {first:%Y-%m-%d} to {last:%Y-%m-%d} "
        f"in steps of {duration(series.step_s)}"
    )


def trial_scores(found: Analysis) -> Scores | None:
    results = found.backtest.comparison.results if found.backtest else {}
    return next((result.scores for result in results.values()), None)


def grade(found: Analysis) -> str | None:
    scores = trial_scores(found)
    if scores is None or scores.r2 is None:
        return None
    return next(word for word, least in GRADES.items() if scores.r2 >= least)


def verdict(found: Analysis) -> Verdict:
    column, portrait = found.source.column, found.portrait
    if not portrait.acf:
        return Verdict(f"{column} never changes.", ["Check that the meter or its export works."])
    word = grade(found)
    headline = (
        f"{column} is {word} predictable."
        if word
        else f"{column} is too short or sparse to try a forecast on."
    )
    sentences = [*_trial(found), *_rhythm(found), *_causes(found)]
    days = portrait.unit_root["daily_means"]
    if days and not days.stationary:
        sentences.append("Its level seems to drift, so recent days tell more than old ones.")
    if portrait.gaps.share >= NOTABLE_GAPS:
        sentences.append(f"{percent(portrait.gaps.share)} of it is missing, and is in no figure.")
    return Verdict(headline, sentences)


def effect(name: str, found: Dependence, unit: str) -> str:
    """What goes with a cause, where its slope is known."""
    slope = amount(found.slope, unit, "+")
    if name == "school_holidays":
        return f"{slope} on such days"
    return f"{slope} per kelvin" if name == "temperature" else f"{slope} per unit of price"


def _trial(found: Analysis) -> list[str]:
    scores = trial_scores(found)
    if not (found.backtest and scores and scores.r2 is not None):
        return []
    share = percent(scores.r2, 1 if scores.r2 > 0.99 else 0) if scores.r2 > 0 else "none"
    ahead = duration(found.backtest.horizon_s)
    said = f"Up to {ahead} ahead, the default model foresees {share} of its variance"
    if (ratio := scores.relative_rmse) is not None:
        way = "less" if ratio < 1 else "more"
        said += f", and errs {percent(abs(1 - ratio))} {way} than {BASELINE}"
    sentences = [f"{said}."]
    if (day := scores.summed.get(24)) and found.source.series.step_s < DAY_S:
        sentences.append(
            f"A single step is off by {percent(scores.mae_share)} of the mean, "
            f"a day's sum by {percent(day.mae_share)}."
        )
    return sentences


def _rhythm(found: Analysis) -> list[str]:
    portrait, step_s, sentences = found.portrait, found.source.series.step_s, []
    day, week = portrait.periodicity.day, portrait.periodicity.week
    if day is not None and "all" in portrait.typical_days and step_s < DAY_S:
        best = max(day, week or 0)
        how = "closely" if best >= STRONG else "loosely" if best >= WEAK else "hardly"
        what = "week" if week and week > day + NOTABLE_DIFFERENCE else "day"
        minutes = int(np.nanargmax(from_plain(portrait.typical_days["all"].mean))) * step_s // 60
        sentences.append(
            f"One {what} {how} resembles the last, and the mean day peaks at "
            f"{minutes // 60:02}:{minutes % 60:02}."
        )
    if {"workday", "sunday"} <= portrait.typical_days.keys():
        work, rest = (portrait.typical_days[name] for name in ("workday", "sunday"))
        usual, sunday = (float(np.nanmean(from_plain(each.mean))) for each in (work, rest))
        enough = rest.days >= FEWEST_SUNDAYS and min(usual, sunday) > 0
        if enough and abs(change := sunday / usual - 1) >= NOTABLE_DIFFERENCE:
            sentences.append(
                f"Its Sundays and holidays lie {percent(abs(change))} "
                f"{'above' if change > 0 else 'below'} its workdays."
            )
    return sentences


def _causes(found: Analysis) -> list[str]:
    sentences = []
    for name, cause in found.portrait.dependence.items():
        what = name.replace("_", " ") if name in ("school_holidays", "temperature") else name
        if cause is None or cause.p_value is None or cause.relative_slope is None:
            sentences.append(f"The file cannot show whether it depends on {what}.")
        elif not cause.significant:
            sentences.append(f"It shows no clear dependence on {what}.")
        elif name == "temperature":
            way = "colder" if cause.relative_slope < 0 else "warmer"
            size = percent(abs(cause.relative_slope))
            sentences.append(f"It rises by {size} of its mean for each kelvin that a day is {way}.")
        elif name == "school_holidays":
            way = "lower" if cause.relative_slope < 0 else "higher"
            sentences.append(
                f"In school holidays it is {percent(abs(cause.relative_slope))} {way}."
            )
        else:
            way = "lower" if cause.relative_slope < 0 else "higher"
            sentences.append(f"It is {way} when {name} is above what is usual for the time of day.")
    return sentences
