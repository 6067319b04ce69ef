"""Builds what `backtest`, `analyze` and `forecast` print with --json."""

from agent.analyst.report import analysis_text, backtest_text
from agent.analyst.report.results import WATTS, Analysis, Backtest, Source
from agent.analyst.runs import ForecastRun
from agent.common.contract.site import moment
from forecasting.core.model import LEVEL_NAMES
from forecasting.core.time import HOUR_S

Json = dict[str, object]


def backtest_json(run: Backtest, against: list[str]) -> Json:
    verdict = backtest_text.verdict(run)
    return _series(run.source) | {
        "perfect_forecasts": run.perfect,
        "horizon_s": run.horizon_s,
        "forecasts": run.forecasts,
        "verdict": [verdict.headline, *verdict.sentences],
        "caveats": backtest_text.caveats(run),
        "ranking": list(run.comparison.results),
        "against": against,
        "currency": run.pricing.currency if run.pricing else None,
        "models": {name: _model(run, name) for name in (*run.cpu_s, *against)},
        "differences": run.comparison.differences,
    }


def analysis_json(found: Analysis) -> Json:
    source, portrait, run = found.source, found.portrait, found.backtest
    verdict, scores = analysis_text.verdict(found), analysis_text.trial_scores(found)
    gaps = vars(portrait.gaps).copy()
    from_s = gaps.pop("longest_from_s")
    energy = portrait.total * source.step_weight
    measured = ("r2", "rmse", "mae_share", "relative_rmse")
    return _series(source) | {
        "start": moment(source.series.start_s),
        "end": moment(source.series.end_s),
        "steps": len(source.series.values),
        "verdict": [verdict.headline, *verdict.sentences],
        "sum": energy,
        "energy_kwh": energy * WATTS[source.unit] / 1000 if source.unit in WATTS else None,
        "mean": portrait.mean,
        "standard_deviation": portrait.deviation,
        "lowest": portrait.lowest,
        "peak": portrait.peak,
        "peak_time": moment(portrait.peak_s),
        "zero_share": portrait.zero_share,
        "gaps": gaps | {"longest_start": None if from_s is None else moment(from_s)},
        "dispersion": portrait.dispersion,
        "acf": portrait.acf,
        "pacf": portrait.pacf,
        "periodicity": portrait.periodicity,
        "unit_root": portrait.unit_root,
        "typical_days": portrait.typical_days,
        "dependence": portrait.dependence,
        "predictability": {
            "score": portrait.expected_error,
            "grade": analysis_text.grade(found),
            "forecasts": run.forecasts if run else 0,
            **{name: getattr(scores, name) if scores else None for name in measured},
        },
        "perfect_forecasts": run.perfect if run else [],
    }


def _series(source: Source) -> Json:
    return {
        "column": source.column,
        "kind": source.kind,
        "unit": source.unit,
        "sum_unit": source.sum_unit,
        "step_s": source.series.step_s,
    }


def _model(run: Backtest, name: str) -> Json | None:
    result = run.comparison.results.get(name)
    if result is None:
        return None
    return {
        **vars(result.scores),
        "baseline_p_value": result.baseline_p_value,
        "whiteness": result.whiteness,
        "costs": result.costs,
        "cpu_s": run.cpu_s.get(name),
        "notes": run.notes.get(name, []),
        **vars(result.breakdown),
    }


def forecast_json(outlook: ForecastRun) -> dict[str, object]:
    task, forecast = outlook.task, outlook.forecast
    found: dict[str, object] = {
        "column": task.column,
        "start": moment(outlook.start_s),
        "step_s": task.series.step_s,
        "unit": task.unit,
        "model": outlook.model.name,
        "mean": forecast.mean.round(6).tolist(),
        "quantiles": dict(zip(LEVEL_NAMES, forecast.quantiles.T.round(6).tolist(), strict=True)),
        **{name: values.round(6).tolist() for name, values in outlook.parts.items()},
        "perfect_forecasts": list(outlook.model.inputs),
        "notes": outlook.model.notes(),
    }
    if task.unit == "kW":
        energy = (forecast.totals.T * task.series.step_s / HOUR_S).round(6).tolist()
        found["energy_kwh"] = dict(zip(("q05", "q50", "q95"), energy, strict=True))
    return found
