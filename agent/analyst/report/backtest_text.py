"""Describes a backtest in sentences, and in tables with the best forecaster on top."""

from collections.abc import Callable, Mapping
from itertools import islice, pairwise

from agent.analyst.runs import Backtest
from agent.common.report.formatting import (
    NAMES,
    NOTHING,
    Table,
    Verdict,
    amount,
    duration,
    fixed,
    in_unit,
    join_names,
    number,
    p_cell,
    p_phrase,
    percent,
    plural,
    smallest,
)
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.statistics import SIGNIFICANT
from forecasting.evaluation.comparison import Result
from forecasting.evaluation.metrics import Breakdown, Part, coarser_horizons, pooled_rmse

BASELINE = "the mean of the last three same weekdays"
HOLIDAY_NOTE = "A holiday is a Sunday, a bridge day a Saturday."
HONEST_COVER = (0.85, 0.95)
COLUMNS = 6  # in a table by horizon or by time of day
MARKETS = {"prices": "At prices", "imbalance_prices": "At imbalance prices"}


def scope(run: Backtest) -> str:
    task = run.task
    return (
        f"{task.column} ({task.kind}): {plural(run.forecasts, 'forecast')} of "
        f"{duration(run.horizon_s)} in steps of {duration(task.series.step_s)}"
    )


def verdict(run: Backtest) -> Verdict:
    results = run.results
    if not results:
        return Verdict("Nothing was measured in the hours that were forecast.", [])
    name, best = next(iter(results.items()))
    scores, rmse = best.scores, f"Its RMSE is {amount(best.scores.rmse, run.task.unit)}"
    headline, margin = (
        _against_others(run, name) if len(results) > 1 else _against_baseline(name, best)
    )
    sentences = [f"{rmse}{margin}."]
    if len(results) > 1 and (scores.relative_rmse or 0) >= 1:
        sentences.append(f"It does no better than {BASELINE}.")
    if scores.mae_share is not None:
        sentences.append(
            f"On average a step is off by {percent(scores.mae_share)} of the mean value."
        )
    return Verdict(headline, [*sentences, *_bands(best), *_other_winners(run, name)])


def caveats(run: Backtest) -> list[str]:
    said = [f"{name} was taken as a perfect forecast of itself." for name in run.perfect]
    for name, steps in run.comparison.lacking.items():
        said.append(f"{name} lacks {plural(steps, 'step')}, left out for all alike.")
    said += [
        f"{name} is the file's own column. It may have been issued at other times than the models."
        for name in run.results
        if name not in run.cpu_s
    ]
    return said + _price_caveats(run)


def horizon_note(run: Backtest) -> str:
    origins = next(iter(run.results.values())).outcomes.origins
    days = run.task.days
    fixed_time = days.per_day > 1 and len(set(days.slot[origins].tolist())) == 1
    return "All were issued at one time of day, so the horizon shows the clock too." * fixed_time


def model_notes(run: Backtest) -> list[str]:
    return [f"{name}: {note}" for name, notes in run.notes.items() for note in notes]


def _bands(result: Result) -> list[str]:
    cover = result.scores.cover90
    if cover is None:
        return []
    low, high = HONEST_COVER
    word = "too narrow" if cover < low else "on the safe side" if cover > high else "about right"
    return [f"Its 90% band held {percent(cover)} of the values: {word}."]


def _against_baseline(name: str, result: Result) -> tuple[str, str]:
    ratio, p_value = result.scores.relative_rmse, result.baseline_p_value
    if ratio is None:
        return f"{name} was scored alone.", ""
    margin = f", {percent(abs(1 - ratio))} {'below' if ratio < 1 else 'above'} that of {BASELINE}"
    if p_value is None:
        return f"Too few forecasts to judge {name} by.", margin
    if p_value >= SIGNIFICANT:
        headline = f"{name} cannot be told from a plain average."
    else:
        headline = f"{name} {'beats' if ratio < 1 else 'loses to'} a plain average."
    return headline, f"{margin} ({p_phrase(p_value)})"


def _against_others(run: Backtest, name: str) -> tuple[str, str]:
    results = run.results
    pairs = [each for each in run.comparison.differences if each.better == name]
    second = pairs[0]
    own, other = results[name].scores.rmse, results[second.worse].scores.rmse
    margin = f", {percent(1 - own / other if other else 0)} below that of {second.worse}"
    if second.adjusted_p_value is None:
        return f"{name} leads, on too few forecasts to be sure.", margin
    margin += f" ({p_phrase(second.adjusted_p_value)})"
    if level := [each.worse for each in pairs if not each.significant]:
        rivals = join_names(level) if len(level) <= 3 else f"{len(level)} of the others"
        return f"{name} leads, but its lead over {rivals} may be chance.", margin
    return f"{name} is the forecast to trust.", margin


def _other_winners(run: Backtest, name: str) -> list[str]:
    results = run.results
    measures = {
        "MAE": {each: result.scores.mae for each, result in results.items()},
        "price-weighted error (BEC)": {
            each: result.costs.bec for each, result in results.items() if result.costs
        },
    }
    winners = {what: min(by, key=by.__getitem__) for what, by in measures.items() if by}
    return [f"The {what} is lowest for {who}." for what, who in winners.items() if who != name]


def _price_caveats(run: Backtest) -> list[str]:
    pricing, best = run.pricing, run.best
    if not (pricing and best and best.costs):
        return []
    said = []
    for market, money in best.costs.money.items():
        file = pricing.files[market]
        if not money.steps:
            rest = " BEC needs only its daily profile." * (market == pricing.profile_from)
            said.append(
                f"{file} does not overlap the forecasts, so it gives no signed money.{rest}"
            )
        elif money.share < 1:
            said.append(
                f"{file} overlaps only {money.steps:,} of the {best.costs.steps:,} steps "
                "that were forecast; its signed money is for those."
            )
    if pricing.floored:
        said.append("Mean prices fall to about zero or below, so BEC's profile was given a floor.")
    return said


def ranking(run: Backtest) -> Table:
    results, pairs = run.results, run.comparison.differences
    like = smallest(result.scores.mae for result in results.values())
    header = ["", "RMSE", "MAE", "Bias", "MASE", "R²", "Pinball", "In band"]
    rows = []
    for name, result in results.items():
        each = result.scores
        errors = number(each.rmse, like), number(each.mae, like), number(each.bias, like, "+")
        others = fixed(each.mase), fixed(each.r2, 3), number(each.pinball, like)
        rows.append([name, *errors, *others, percent(each.cover90)])
    note = "Bias is forecast less measured. The band should hold 90%."
    if pairs:
        header.append("p")
        for row, pair in zip(rows, [None, *pairs], strict=False):
            row.append(p_cell(pair.adjusted_p_value) if pair else "best")
        note += " Under a p of 0.05, the gap to the best is more than chance."
    return Table(in_unit("Errors", run.task.unit), header, rows, note)


def money(run: Backtest) -> list[Table]:
    costs = {name: each.costs for name, each in run.results.items() if each.costs}
    if not run.pricing:
        return []
    like = smallest(cost.bec for cost in costs.values())
    mean_like = smallest(cost.mbec for cost in costs.values())
    if like and like < 1000:
        like = min(like, 1.0)  # A household's costs are shown to the cent.
    rows = []
    for name, cost in costs.items():
        signed = (number(each.signed, like, "+") for each in cost.money.values())
        rows.append([name, *signed, number(cost.bec, like), number(cost.mbec, mean_like)])
    header = ["", *(MARKETS[market] for market in run.pricing.files), "BEC", "MBEC"]
    note = (
        "Signed money buys what was lacking and sells what was over: plus is a cost, and luck "
        "plays a part. BEC weighs each error's size by the usual price at that time of day; it is "
        "a score, not a bill. MBEC is its mean per step."
    )
    return [Table(in_unit("Money", run.pricing.currency), header, rows, note)]


def details(run: Backtest) -> list[Table]:
    return [_relative(run), *_sums(run)]


def breakdowns(run: Backtest, most: int | None = None) -> list[Table]:
    """Return the RMSE by horizon, time of day and calendar, for the best `most` forecasters."""
    shown = {name: each.breakdown for name, each in islice(run.results.items(), most)}
    which = f" of the best {most}" if len(shown) < len(run.results) else ""
    like = smallest(result.scores.rmse for result in run.results.values())

    def table(
        by: str, groups: Callable[[Breakdown], Mapping[str, list[Part]]], note: str = ""
    ) -> Table:
        cells = {name: groups(each) for name, each in shown.items()}
        rows = [
            [name, *(number(pooled_rmse(parts), like) for parts in each.values())]
            for name, each in cells.items()
        ]
        title = in_unit(f"RMSE{which} by {by}", run.task.unit)
        return Table(title, ["", *next(iter(cells.values()))], rows, note)

    return [
        table("horizon", _horizons, horizon_note(run)),
        table("time of day", _times_of_day),
        table("type of day and season", _calendar, HOLIDAY_NOTE),
    ]


def _relative(run: Backtest) -> Table:
    def row(name: str, result: Result) -> list[str]:
        relative, found = result.scores.relative_error or {}, result.whiteness
        decimals = 2 if relative.get("q50", 1) < 0.1 else 0
        return [
            name,
            *(percent(relative.get(key), decimals) for key in ("q50", "q90", "mean")),
            fixed(result.scores.relative_rmse, 3),
            NOTHING if found is None else "yes" if found.white else "no",
            f"{run.cpu_s[name]:.1f} s" if name in run.cpu_s else NOTHING,
        ]

    header = ["", "Median", "90th pct", "Mean", "Rel. RMSE", "White", "CPU"]
    rows = [row(*each) for each in run.results.items()]
    note = f"Relative RMSE is against {BASELINE}. White: the errors one step ahead show no pattern."
    return Table("Relative error, whiteness and processor time", header, rows, note)


def _sums(run: Backtest) -> list[Table]:
    sums = {name: result.scores.summed for name, result in run.results.items()}
    spans = next(iter(sums.values()))
    rows = []
    for name, each in sums.items():
        cells = (f"{number(s.mae, spans[h].mae)} ({percent(s.mae_share)})" for h, s in each.items())
        rows.append([name, *cells])
    title = in_unit("MAE of sums", run.task.sum_unit)
    note = "In brackets as a share of the mean sum."
    note += " 24 h is the energy deviation." * (24 in spans)
    return [Table(title, ["", *(f"{hours} h" for hours in spans)], rows, note)] if spans else []


def _horizons(breakdown: Breakdown) -> dict[str, list[Part]]:
    return {
        f"to {duration(hours * HOUR_S).replace(' days', ' d')}": parts
        for hours, parts in coarser_horizons(breakdown, COLUMNS).items()
    }


def _times_of_day(breakdown: Breakdown) -> dict[str, list[Part]]:
    hours = breakdown.by_time_of_day
    return {
        f"{first:02}-{end:02}": [hours[hour] for hour in range(first, end) if hour in hours]
        for first, end in pairwise(range(0, 25, 24 // COLUMNS))
    }


def _calendar(breakdown: Breakdown) -> dict[str, list[Part]]:
    parts = breakdown.by_day_type | breakdown.by_season
    return {NAMES[name]: [part] for name, part in parts.items()}
