"""Describes the analysis of a series in sentences and tables."""

from itertools import pairwise

import numpy as np

from agent.analyst.report.backtest_text import BASELINE
from agent.analyst.runs import Analysis
from agent.analyst.task import WATTS
from agent.common.report.formatting import (
    NAMES,
    NOTHING,
    Table,
    Verdict,
    amount,
    duration,
    fixed,
    in_unit,
    number,
    p_phrase,
    percent,
    plural,
)
from forecasting.core.arrays import from_plain, group_means
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.evaluation.analysis.summary import Dependence
from forecasting.evaluation.metrics import Scores

# Each grade of predictability needs at least this R².
GRADES = {"highly": 0.8, "fairly": 0.5, "partly": 0.2, "hardly": -np.inf}
STRONG, WEAK = 0.6, 0.25  # correlations
NOTABLE_DIFFERENCE, NOTABLE_GAPS, FEWEST_SUNDAYS = 0.05, 0.02, 8
LAGS_S = (HOUR_S, 6 * HOUR_S, 12 * HOUR_S, DAY_S, 2 * DAY_S, 7 * DAY_S)
DAY_PARTS = 6
CAUSES = {"temperature": "Temperature", "school_holidays": "School holidays"}


def scope(found: Analysis) -> str:
    task, series = found.task, found.task.series
    first, last = task.local(series.start_s), task.local(series.end_s - series.step_s)
    return (
        f"{task.column} ({task.kind}): {first:%Y-%m-%d} to {last:%Y-%m-%d} "
        f"in steps of {duration(series.step_s)}"
    )


def trial_scores(found: Analysis) -> Scores | None:
    best = found.backtest and found.backtest.best
    return best.scores if best else None


def grade(found: Analysis) -> str | None:
    scores = trial_scores(found)
    if scores is None or scores.r2 is None:
        return None
    return next(word for word, least in GRADES.items() if scores.r2 >= least)


def verdict(found: Analysis) -> Verdict:
    column, summary = found.task.column, found.summary
    if not summary.acf:
        return Verdict(f"{column} never changes.", ["Check that the meter or its export works."])
    word = grade(found)
    said = f"{word} predictable" if word else "too short or sparse to try a forecast on"
    sentences = [*_trial(found), *_rhythm(found), *_causes(found)]
    days = summary.unit_root["daily_means"]
    if days and not days.stationary:
        sentences.append("Its level seems to drift, so recent days tell more than old ones.")
    if summary.gaps.share >= NOTABLE_GAPS:
        sentences.append(f"{percent(summary.gaps.share)} of it is missing, and is in no figure.")
    return Verdict(f"{column} is {said}.", sentences)


def effect(name: str, found: Dependence, unit: str) -> str:
    """Describe how the series changes with a cause whose slope is known."""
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
    if (day := scores.summed.get(24)) and found.task.series.step_s < DAY_S:
        sentences.append(
            f"A single step is off by {percent(scores.mae_share)} of the mean, "
            f"a day's sum by {percent(day.mae_share)}."
        )
    return sentences


def _rhythm(found: Analysis) -> list[str]:
    summary, step_s, sentences = found.summary, found.task.series.step_s, []
    day, week = summary.periodicity.day, summary.periodicity.week
    if day is not None and "all" in summary.typical_days and step_s < DAY_S:
        best = max(day, week or 0)
        how = "closely" if best >= STRONG else "loosely" if best >= WEAK else "hardly"
        what = "week" if week and week > day + NOTABLE_DIFFERENCE else "day"
        minutes = int(np.nanargmax(from_plain(summary.typical_days["all"].mean))) * step_s // 60
        sentences.append(
            f"One {what} {how} resembles the last, and the mean day peaks at "
            f"{minutes // 60:02}:{minutes % 60:02}."
        )
    if {"workday", "sunday"} <= summary.typical_days.keys():
        work, rest = (summary.typical_days[name] for name in ("workday", "sunday"))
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
    for name, cause in found.summary.dependence.items():
        what = name.replace("_", " ") if name in ("school_holidays", "temperature") else name
        if cause is None or cause.p_value is None or cause.relative_slope is None:
            sentences.append(f"The file cannot show whether it depends on {what}.")
        elif not cause.significant:
            sentences.append(f"It shows no clear dependence on {what}.")
        elif name == "temperature":
            way = "colder" if cause.relative_slope < 0 else "warmer"
            size = percent(abs(cause.relative_slope))
            sentences.append(f"It rises by {size} of its mean for each kelvin that a day is {way}.")
        else:
            way = "lower" if cause.relative_slope < 0 else "higher"
            sentences.append(
                f"In school holidays it is {percent(abs(cause.relative_slope))} {way}."
                if name == "school_holidays"
                else f"It is {way} when {name} is above what is usual for the time of day."
            )
    return sentences


def overview(found: Analysis) -> Table:
    task, summary, gaps = found.task, found.summary, found.summary.gaps
    unit, spread = task.unit, summary.dispersion
    total = amount(summary.total * task.step_weight, task.sum_unit)
    missing = "none"
    if gaps.longest_from_s is not None:
        missing = (
            f"{gaps.count:,}, with {plural(gaps.steps, 'step')} ({percent(gaps.share)}); the "
            f"longest {duration(gaps.longest_s)} from {task.local(gaps.longest_from_s):%Y-%m-%d}"
        )
    zeros = f"; {percent(summary.zero_share)} of the steps are zero" * (summary.zero_share > 0)
    rows = {
        "Energy" if unit in WATTS else "Sum": f"{total}, or {daily_sum(found)} a day",
        "Mean": f"{amount(summary.mean, unit)}; standard deviation {number(summary.deviation)}",
        "Peak": f"{amount(summary.peak, unit)}, {task.local(summary.peak_s):%a %Y-%m-%d %H:%M}",
        "Lowest": amount(summary.lowest, unit) + zeros,
        "Gaps": missing,
        "Dispersion": (
            f"{percent(spread.steps)} about the mean day; daily energy "
            f"{percent(spread.daily_energy)}, daily peak {percent(spread.daily_peak)}"
        ),
    }
    return Table("Overview", [], list(rows.items()))


def daily_sum(found: Analysis) -> str:
    task = found.task
    return amount(found.summary.mean * task.days.per_day * task.step_weight, task.sum_unit)


def typical_days(found: Analysis) -> list[Table]:
    days, summary = found.task.days, found.summary
    count = min(DAY_PARTS, days.per_day)
    parts = np.arange(days.per_day) * count // days.per_day
    rows = []
    for name, day in summary.typical_days.items():
        means = group_means(from_plain(day.mean), parts, count).tolist()
        cells = (number(mean, summary.deviation) if mean == mean else NOTHING for mean in means)
        rows.append([NAMES[name], f"{day.days:,}", *cells, percent(day.dispersion)])
    hours = (f"{24 * a // count:02}-{24 * b // count:02}" for a, b in pairwise(range(count + 1)))
    title = in_unit("Typical days", found.task.unit)
    note = "Dispersion is the mean distance from the typical day, as a share of the mean."
    return [Table(title, ["", "Days", *hours, "Dispersion"], rows, note)] if rows else []


def autocorrelation(found: Analysis) -> list[Table]:
    step_s, summary = found.task.series.step_s, found.summary
    lags = {1, 2} | {lag_s // step_s for lag_s in LAGS_S if lag_s % step_s == 0}
    shown = sorted(lag for lag in lags if lag < len(summary.acf))
    rows = [
        [name, *(fixed(values[lag]) if lag < len(values) else NOTHING for lag in shown)]
        for name, values in (("Plain", summary.acf), ("Partial", summary.pacf))
    ]
    header = ["", *(duration(lag * step_s) for lag in shown)]
    return [Table("Autocorrelation", header, rows)] if shown else []


def rhythm(found: Analysis) -> Table:
    periodicity = found.summary.periodicity
    before = {"a day": periodicity.day, "a week": periodicity.week, "a year": periodicity.year}
    like = [
        f"{fixed(value)} with {name} before" for name, value in before.items() if value is not None
    ]
    periods = [
        f"{duration(period.hours * HOUR_S)} ({percent(period.share)})"
        for period in periodicity.periods
    ]
    rows = [
        ("Correlation", ", ".join(like) or "cannot be told"),
        ("Periods", ", ".join(periods) or "none stands out"),
    ]
    for name, test in found.summary.unit_root.items():
        said = "cannot be told"
        if test:
            word = "stationary" if test.stationary else "a unit root is not ruled out"
            said = f"{word} (ADF {fixed(test.statistic)}, {p_phrase(test.p_value)})"
        rows.append((name.replace("_", " ").capitalize(), said))
    note = "A period's share of the variance is in brackets." * bool(periods)
    return Table("Periodicity and unit root", [], rows, note)


def dependence(found: Analysis) -> Table:
    causes, rows = found.summary.dependence, []
    for name, cause in causes.items():
        said = "does not vary beside the series"
        if cause:
            said = f"correlation {fixed(cause.correlation)}; "
            if cause.slope is None:
                said += "cannot be told from the calendar"
            else:
                said += effect(name, cause, found.task.unit)
                said += "" if cause.p_value is None else f" ({p_phrase(cause.p_value)})"
        rows.append((CAUSES.get(name, name), said))
    if "temperature" not in causes:
        rows.append((CAUSES["temperature"], "not given: add --with outdoor_c"))
    if not causes.keys() - CAUSES.keys():
        rows.append(("Price", "not given: add --with and a price column, or --prices"))
    if "school_holidays" not in causes:
        said = "none known; --holidays has them for some regions, such as DE-BY"
        rows.append((CAUSES["school_holidays"], said))
    return Table("Dependence", [], rows)


def predictability(found: Analysis) -> Table:
    error, scores = found.summary.expected_error, trial_scores(found)
    score = f"{percent(error)} daily error to expect of a typical day"
    rows = [("Deeg's score", "cannot be told" if error is None else score)]
    if found.backtest and scores:
        measured = f"R² {fixed(scores.r2)}, RMSE {amount(scores.rmse, found.task.unit)}"
        rows.append(
            ("Default model", f"{measured}, over {plural(found.backtest.forecasts, 'forecast')}")
        )
    note = "The score is a formula fitted to businesses. Trust the model's measured figures more."
    return Table("Predictability", [], rows, note if error is not None and scores else "")


def tables(found: Analysis) -> list[Table]:
    patterns = [*typical_days(found), *autocorrelation(found), rhythm(found)]
    return [overview(found), *patterns, dependence(found), predictability(found)]
