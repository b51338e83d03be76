"""Writes `report.html`, from the run's files and one round of tasks."""

from __future__ import annotations

from typing import Any

import numpy as np

from rayforecast.forecasting.final import FinalForecasts
from rayforecast.forecasting.scoring import BacktestForecasts
from rayforecast.job.columns import driver_names
from rayforecast.models.registry import REFERENCE
from rayforecast.outputs.report import accuracy, findings
from rayforecast.outputs.report.curves import label, look_back
from rayforecast.outputs.report.forecasts import level_curves, sample_curves, total_curve
from rayforecast.outputs.report.page import render
from rayforecast.outputs.report.sample import pick_sample
from rayforecast.planning.drivers import Drivers
from rayforecast.planning.history import history_dates
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder

REPORT = "report.html"


def write_report(
    run: Folder,
    manifest: dict[str, Any],
    forecasts: FinalForecasts,
    backtest: BacktestForecasts | None,
    drivers: Drivers | None,
    workers: Workers,
) -> None:
    """Every other file of the run is written by now, but for the manifest. `backtest` is this run's own."""
    job, timeline = forecasts.job, forecasts.dataset.timeline
    sample, scores = (
        pick_sample(forecasts, backtest, drivers, workers),
        accuracy.backtest_scores(run, manifest),
    )
    compared = timeline.dates(timeline.length - look_back(timeline) + np.array([0, job.horizon - 1]))
    charts = {
        "frequency": timeline.frequency.name,
        "period": timeline.frequency.noun,
        "keys": job.data.keys,
        "past": history_dates(timeline),
        "future": timeline.future().astype(str).tolist(),
        "band": f"{100 * (job.quantiles[-1] - job.quantiles[0]):.6g}%" if job.quantiles[1:] else None,
        "total": total_curve(run, job, timeline),
        "levels": level_curves(run, job, timeline),
        "sample": sample_curves(sample, timeline),
        "drivers": driver_names(job.explain, bool(drivers and job.overrides)),
        "steps": scores and scores["steps"],
        "earlier": accuracy.earlier_totals(run, manifest),
        "training": findings.training_curves(run),
        "abnormal": findings.abnormal_periods(sample, timeline),
        "diagnostics": findings.diagnostics(run, job.data),
        "maps": findings.maps(run),
    }
    content = {
        "manifest": manifest,
        "charts": charts,
        "scores": scores,
        "period": timeline.frequency.noun,
        "exceptions": findings.exceptions(run),
        "target": job.data.target,
        "key_names": label(job.data.keys),
        "compared": compared.astype(str).tolist(),
        "reference": REFERENCE,
    }
    run.write_bytes(REPORT, render(content, timeline.frequency.name))
