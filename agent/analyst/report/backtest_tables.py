"""A backtest's figures as tables, with a row for each forecaster and the best on top."""

from collections.abc import Callable, Mapping
from itertools import islice, pairwise

from agent.analyst.report.backtest_words import BASELINE, horizon_note
from agent.analyst.report.facts import Backtest
from agent.analyst.report.figures import (
    NAMES,
    NOTHING,
    Table,
    chance,
    duration,
    fixed,
    in_unit,
    number,
    percent,
    smallest,
)
from forecasting.core.time import HOUR_S
from forecasting.evaluation.breakdown import Breakdown, Part, coarser_horizons, pooled_rmse
from forecasting.evaluation.comparison import Result

COLUMNS = 6  # of a breakdown
MARKETS = {"prices": "At prices", "imbalance_prices": "At imbalance prices"}


def ranking(run: Backtest) -> Table:
    results, pairs = run.comparison.results, run.comparison.differences
    like = smallest(result.scores.mae for result in results.values())
    header = ["", "RMSE", "MAE", "Bias", "MASE", "R²", "Pinball", "In band"]
    rows = [
        [
            *(name, number(each.rmse, like), number(each.mae, like), number(each.bias, like, "+")),
            *(fixed(each.mase), fixed(each.r2, 3), number(each.pinball, like)),
            percent(each.cover90),
        ]
        for name, each in ((name, result.scores) for name, result in results.items())
    ]
    note = "Bias is forecast less measured. The band should hold 90%."
    if pairs:
        header.append("p")
        for row, pair in zip(rows, [None, *pairs], strict=False):
            row.append(chance(pair.adjusted_p_value) if pair else "best")
        note += " Under a p of 0.05, the gap to the best is more than chance."
    return Table(in_unit("Errors", run.source.unit), header, rows, note)


def money(run: Backtest) -> list[Table]:
    costs = {name: each.costs for name, each in run.comparison.results.items() if each.costs}
    if not run.pricing:
        return []
    like, mean_like = (
        smallest(c.bec for c in costs.values()),
        smallest(c.mbec for c in costs.values()),
    )
    if like and like < 1000:
        like = min(like, 1.0)  # cents, for a household
    rows = [
        [
            name,
            *(number(each.signed, like, "+") for each in cost.money.values()),
            *(number(cost.bec, like), number(cost.mbec, mean_like)),
        ]
        for name, cost in costs.items()
    ]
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
    """Of the best `most`."""
    shown = {name: each.breakdown for name, each in islice(run.comparison.results.items(), most)}
    which = f" of the best {most}" if len(shown) < len(run.comparison.results) else ""
    like = smallest(result.scores.rmse for result in run.comparison.results.values())

    def table(
        by: str, groups: Callable[[Breakdown], Mapping[str, list[Part]]], note: str = ""
    ) -> Table:
        cells = {name: groups(each) for name, each in shown.items()}
        rows = [
            [name, *(number(pooled_rmse(parts), like) for parts in each.values())]
            for name, each in cells.items()
        ]
        title = in_unit(f"RMSE{which} by {by}", run.source.unit)
        return Table(title, ["", *next(iter(cells.values()))], rows, note)

    return [
        table("horizon", _horizons, horizon_note(run)),
        table("time of day", _times_of_day),
        table(
            "type of day and season", _calendar, "A holiday is a Sunday, a bridge day a Saturday."
        ),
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
    rows = [row(*each) for each in run.comparison.results.items()]
    note = f"Relative RMSE is against {BASELINE}. White: the errors one step ahead show no pattern."
    return Table("Relative error, whiteness and processor time", header, rows, note)


def _sums(run: Backtest) -> list[Table]:
    sums = {name: result.scores.summed for name, result in run.comparison.results.items()}
    spans = next(iter(sums.values()))
    rows = [
        [
            name,
            *(
                f"{number(span.mae, spans[hours].mae)} ({percent(span.mae_share)})"
                for hours, span in each.items()
            ),
        ]
        for name, each in sums.items()
    ]
    title = in_unit("MAE of sums", run.source.sum_unit)
    note = "In brackets as a share of the mean sum." + " 24 h is the energy deviation." * (
        24 in spans
    )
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
