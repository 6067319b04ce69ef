"""Builds what `backtest`, `analyze` and `forecast` print with --json."""

from agent.analyst.report import analysis_text, backtest_text
from agent.analyst.runs import Analysis, Backtest, ForecastRun
from agent.analyst.task import WATTS, Task
from agent.common.contract.site import moment
from forecasting.core.model import LEVEL_NAMES
from forecasting.core.time import HOUR_S

Json = dict[str, object]


def backtest_json(run: Backtest) -> Json:
    verdict, against = backtest_text.verdict(run), list(run.task.rivals)
    return _series(run.task) | {
        "perfect_forecasts": run.perfect,
        "horizon_s": run.horizon_s,
        "forecasts": run.forecasts,
        "verdict": [verdict.headline, *verdict.sentences],
        "caveats": backtest_text.caveats(run),
        "ranking": list(run.results),
        "against": against,
        "currency": run.pricing.currency if run.pricing else None,
        "models": {name: _model(run, name) for name in (*run.cpu_s, *against)},
        "differences": run.comparison.differences,
    }


def analysis_json(found: Analysis) -> Json:
    task, summary, run = found.task, found.summary, found.backtest
    verdict, scores = analysis_text.verdict(found), analysis_text.trial_scores(found)
    gaps = vars(summary.gaps).copy()
    from_s = gaps.pop("longest_from_s")
    energy = summary.total * task.step_weight
    measured = ("r2", "rmse", "mae_share", "relative_rmse")
    return _series(task) | {
        "start": moment(task.series.start_s),
        "end": moment(task.series.end_s),
        "steps": len(task.series.values),
        "verdict": [verdict.headline, *verdict.sentences],
        "sum": energy,
        "energy_kwh": energy * WATTS[task.unit] / 1000 if task.unit in WATTS else None,
        "mean": summary.mean,
        "standard_deviation": summary.deviation,
        "lowest": summary.lowest,
        "peak": summary.peak,
        "peak_time": moment(summary.peak_s),
        "zero_share": summary.zero_share,
        "gaps": gaps | {"longest_start": None if from_s is None else moment(from_s)},
        "dispersion": summary.dispersion,
        "acf": summary.acf,
        "pacf": summary.pacf,
        "periodicity": summary.periodicity,
        "unit_root": summary.unit_root,
        "typical_days": summary.typical_days,
        "dependence": summary.dependence,
        "predictability": {
            "score": summary.expected_error,
            "grade": analysis_text.grade(found),
            "forecasts": run.forecasts if run else 0,
            **{name: getattr(scores, name) if scores else None for name in measured},
        },
        "perfect_forecasts": run.perfect if run else [],
    }


def _series(task: Task) -> Json:
    return {
        "column": task.column,
        "kind": task.kind,
        "unit": task.unit,
        "sum_unit": task.sum_unit,
        "step_s": task.series.step_s,
    }


def _model(run: Backtest, name: str) -> Json | None:
    result = run.results.get(name)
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


def forecast_json(run: ForecastRun) -> dict[str, object]:
    task, forecast = run.task, run.forecast
    found: dict[str, object] = {
        "column": task.column,
        "start": moment(run.start_s),
        "step_s": task.series.step_s,
        "unit": task.unit,
        "model": run.model.name,
        "mean": forecast.mean.round(6).tolist(),
        "quantiles": dict(zip(LEVEL_NAMES, forecast.quantiles.T.round(6).tolist(), strict=True)),
        **{name: values.round(6).tolist() for name, values in run.parts.items()},
        "perfect_forecasts": list(run.model.inputs),
        "notes": run.model.notes(),
    }
    if task.unit == "kW":
        energy = (forecast.totals.T * task.series.step_s / HOUR_S).round(6).tolist()
        found["energy_kwh"] = dict(zip(("q05", "q50", "q95"), energy, strict=True))
    return found
