"""The series that the report shows. Each shard offers its own first few, and the best of those are kept."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.forecasting.scoring import BacktestForecasts
from rayforecast.outputs.report.curves import curves_within_budget, label, sales_before
from rayforecast.panel.panel import Panel
from rayforecast.planning.drivers import Drivers
from rayforecast.planning.history import shown_periods
from rayforecast.platform.runtime.workers import Workers

REASONS = ("largest", "changing", "worst")
MOST_FOR_A_REASON = 100


class Series(NamedTuple):
    place: tuple[int, int]
    """Its shard and row."""
    label: str
    sales: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    tested: np.ndarray
    """The backtest's forecasts of the periods shown; NaN elsewhere."""
    error: float
    """Their absolute error as a share of sales, over all origins; NaN if nothing sold."""
    discrepancy: np.ndarray | None
    drivers: np.ndarray
    """[1 + columns of `explain`, H]; no rows without any."""


@dataclass(frozen=True)
class ShownSeries:
    ranked: dict[str, list[tuple[float, Series]]]
    """By reason, highest score first."""
    discrepancy: np.ndarray | None
    """[2, periods up to the cutoff]: the sum of PCAN's discrepancy over all series, and how many have one."""


def pick_sample(
    forecasts: FinalForecasts, backtest: BacktestForecasts | None, drivers: Drivers | None, workers: Workers
) -> ShownSeries:
    room = curves_within_budget(forecasts.dataset.timeline, len(forecasts.job.explain) + bool(drivers))
    most = min(MOST_FOR_A_REASON, max(room // len(REASONS), 1))
    work = partial(_sample_shard, forecasts, backtest, drivers, most)
    return reduce(partial(_merge, most), workers.tasks("Writing the report", work, forecasts.dataset.shards))


def _merge(most: int, first: ShownSeries, second: ShownSeries) -> ShownSeries:
    ranked = {
        reason: heapq.nlargest(most, first.ranked[reason] + second.ranked[reason], key=lambda pair: pair[0])
        for reason in REASONS
    }
    sums = [each.discrepancy for each in (first, second) if each.discrepancy is not None]
    return ShownSeries(ranked, np.sum(sums, axis=0) if sums else None)


def _beyond_chance(gap: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Chance moves a count by about its root. A plain gap would favour large series, and a ratio small."""
    return gap / np.sqrt(np.where(size > 0, size, np.nan))


def _backtested(
    panel: Panel, backtest: BacktestForecasts | None, shard: int
) -> tuple[np.ndarray, np.ndarray]:
    """Past forecasts [N, periods shown], and [3, N]: the sums of absolute errors, sales and forecasts."""
    shown = shown_periods(panel.timeline)
    if not backtest:
        return np.full((len(panel), shown), np.nan, np.float32), np.zeros((3, len(panel)))
    tested = backtest.of_past(shard, panel, panel.timeline.length)
    error = np.abs(tested - panel.sales)
    return tested[:, -shown:], np.array(
        [np.where(np.isnan(error), 0, x).sum(axis=1) for x in (error, panel.sales, tested)]
    )


def _discrepancy(shard: FinalShard) -> np.ndarray | None:
    """[N, periods up to the cutoff]; NaN where PCAN had nothing to judge."""
    panel, blended = shard.panel, shard.blended
    if (note := blended.notes.get("discrepancy")) is None:
        return None
    note = note[:, -panel.timeline.length :]
    return np.where(np.isnan(panel.sales[:, -note.shape[1] :]) | blended.used_fallback[:, None], np.nan, note)


def _sample_shard(
    forecasts: FinalForecasts,
    backtest: BacktestForecasts | None,
    drivers: Drivers | None,
    most: int,
    shard: int,
) -> ShownSeries:
    final = forecasts.shard(shard)
    panel, forecast = final.panel, final.forecast
    shown = panel.recorded(slice(None))
    ahead, before = forecast.mean.sum(axis=1, dtype=np.float64), sales_before(shown, panel.timeline)
    tested, (error, sold, expected) = _backtested(panel, backtest, shard)
    discrepancy, shares = _discrepancy(final), error / np.where(sold > 0, sold, np.nan)
    keys = panel.series.select(forecasts.job.data.keys).columns
    kept = max(shown_periods(panel.timeline), panel.timeline.horizon + 6)
    parts = drivers.parts(final) if drivers else np.zeros((0, *forecast.mean.shape))

    def series(row: int) -> Series:
        # Copies, so that the shard's arrays do not outlive the task.
        arrays = (shown[row, -kept:], forecast.mean[row], forecast.quantiles[row], tested[row])
        sales, mean, quantiles, past = (array.copy() for array in arrays)
        name, note = label(key[row].as_py() for key in keys), None
        if discrepancy is not None:
            note = discrepancy[row, -kept:].copy()
        return Series(
            (shard, row), name, sales, mean, quantiles, past, float(shares[row]), note, parts[:, row].copy()
        )

    scores = (
        ahead,
        _beyond_chance(abs(ahead - before), ahead + before),
        _beyond_chance(error, sold + expected),
    )
    ranked = {}
    for reason, score in zip(REASONS, scores, strict=True):
        rows = np.argsort(-score, kind="stable")[:most].tolist()
        ranked[reason] = [(float(score[row]), series(row)) for row in rows if not np.isnan(score[row])]
    if discrepancy is None:
        return ShownSeries(ranked, None)
    return ShownSeries(
        ranked, np.stack([np.nansum(discrepancy, axis=0), (~np.isnan(discrepancy)).sum(axis=0)])
    )
