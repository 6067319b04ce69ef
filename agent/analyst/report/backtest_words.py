"""A backtest's verdict, and what must be said beside it."""

from agent.analyst.report.facts import Backtest
from agent.analyst.report.figures import Verdict, amount, counted, duration, listed, p_is, percent
from forecasting.evaluation.analysis.hypothesis_tests import SIGNIFICANT
from forecasting.evaluation.comparison import Result

BASELINE = "the mean of the last three same weekdays"
HONEST_COVER = (0.85, 0.95)


def scope(run: Backtest) -> str:
    source = run.source
    return (
        f"{source.column} ({source.kind}): {counted(run.forecasts, 'forecast')} of "
        f"{duration(run.horizon_s)} in steps of {duration(source.series.step_s)}"
    )


def verdict(run: Backtest) -> Verdict:
    results = run.comparison.results
    if not results:
        return Verdict("Nothing was measured in the hours that were forecast.", [])
    name, best = next(iter(results.items()))
    scores, rmse = best.scores, f"Its RMSE is {amount(best.scores.rmse, run.source.unit)}"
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
        said.append(f"{name} lacks {counted(steps, 'step')}, left out for all alike.")
    said += [
        f"{name} is the file's own column. It may have been issued at other times than the models."
        for name in run.comparison.results
        if name not in run.cpu_s
    ]
    return said + _price_caveats(run)


def horizon_note(run: Backtest) -> str:
    origins = next(iter(run.comparison.results.values())).outcomes.origins
    days = run.source.days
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
    return headline, f"{margin} ({p_is(p_value)})"


def _against_others(run: Backtest, name: str) -> tuple[str, str]:
    results = run.comparison.results
    pairs = [each for each in run.comparison.differences if each.better == name]
    second = pairs[0]
    own, other = results[name].scores.rmse, results[second.worse].scores.rmse
    margin = f", {percent(1 - own / other if other else 0)} below that of {second.worse}"
    if second.adjusted_p_value is None:
        return f"{name} leads, on too few forecasts to be sure.", margin
    margin += f" ({p_is(second.adjusted_p_value)})"
    if level := [each.worse for each in pairs if not each.significant]:
        rivals = listed(level) if len(level) <= 3 else f"{len(level)} of the others"
        return f"{name} leads, but its lead over {rivals} may be chance.", margin
    return f"{name} is the forecast to trust.", margin


def _other_winners(run: Backtest, name: str) -> list[str]:
    results = run.comparison.results
    measures = {
        "MAE": {each: result.scores.mae for each, result in results.items()},
        "price-weighted error (BEC)": {
            each: result.costs.bec for each, result in results.items() if result.costs
        },
    }
    winners = {what: min(by, key=by.__getitem__) for what, by in measures.items() if by}
    return [f"The {what} is lowest for {who}." for what, who in winners.items() if who != name]


def _price_caveats(run: Backtest) -> list[str]:
    pricing, best = run.pricing, next(iter(run.comparison.results.values()), None)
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
