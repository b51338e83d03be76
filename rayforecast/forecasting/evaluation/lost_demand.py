"""The demand that stock-outs left unmet in the last few periods, and the series that lost most."""

from __future__ import annotations

import heapq
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel

from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.panel.spikes import spike_ceiling
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.shards import read_shard

MOST_SERIES = 20


class SeriesLoss(BaseModel):
    keys: dict[str, str]
    lost: float
    sold: float
    periods: int
    """How many it was out of stock in."""


class LostDemand(BaseModel):
    """As in the manifest. Every figure is for the periods of `dates`."""

    dates: list[str]
    by_period: list[float]
    lost: float = 0
    sold: float = 0
    series: int = 0
    """How many were out of stock at some time."""
    largest: list[SeriesLoss] = []


def lost_demand(dataset: Dataset, spec: DataSpec, workers: Workers) -> dict[str, Any] | None:
    """None for a job without `data.in_stock`."""
    if spec.in_stock is None:
        return None
    timeline = dataset.timeline
    span = min(timeline.frequency.recent, timeline.length)
    dates = timeline.dates(timeline.length - span + np.arange(span)).astype(str).tolist()
    total = LostDemand(dates=dates, by_period=[0.0] * span, sold=sum(dataset.period_sales[-span:]))
    work = partial(_of_shard, dataset, spec.keys, span)
    for by_period, series, largest in workers.tasks("Estimating lost demand", work, dataset.shards):
        total.by_period = (total.by_period + by_period).tolist()
        total.series += series
        total.largest = heapq.nlargest(MOST_SERIES, total.largest + largest, key=lambda each: each.lost)
    total.lost = sum(total.by_period)
    return total.model_dump()


def unmet_demand(panel: Panel, span: int) -> np.ndarray:
    """[N, span]: in each of the last periods that was out of stock, the usual sales less what was sold.

    The usual sales are the mean of the series' latest periods in stock, shaped by its weekdays. A series that
    was never in stock has none, so its loss is not known and counts as zero.
    """
    assert panel.stocked_out is not None
    frequency = panel.timeline.frequency
    sales = np.minimum(panel.sales, spike_ceiling(panel.sales)[:, None])
    known = ~np.isnan(sales)
    known &= known[:, ::-1].cumsum(axis=1)[:, ::-1] <= 2 * frequency.recent
    weekday = np.arange(sales.shape[1]) % frequency.week
    by_weekday = (weekday[:, None] == np.arange(frequency.week)).astype(np.float32)
    sums, counts = np.where(known, sales, 0) @ by_weekday, known @ by_weekday
    level = sums.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    usual = ((sums + 0.5 * level) / (counts + 0.5))[:, weekday[-span:]]
    return np.fmax(usual - panel.stocked_out[:, -span:], 0)


def _of_shard(
    dataset: Dataset, keys: list[str], span: int, shard: int
) -> tuple[np.ndarray, int, list[SeriesLoss]]:
    panel = read_shard(dataset, shard)
    assert panel.stocked_out is not None
    recent = panel.stocked_out[:, -span:]
    rows = np.flatnonzero(~np.isnan(recent).all(axis=1))
    if not len(rows):
        return np.zeros(span), 0, []
    panel, recent = panel.take(rows), recent[rows]
    lost = unmet_demand(panel, span).astype(np.float64)
    totals, sold = lost.sum(axis=1), np.nansum(np.fmax(panel.sales[:, -span:], recent), axis=1)
    largest = [
        SeriesLoss(
            keys={key: panel.series[key][row].as_py() for key in keys},
            lost=totals[row],
            sold=sold[row],
            periods=int(np.count_nonzero(~np.isnan(recent[row]))),
        )
        for row in np.argsort(-totals, kind="stable")[:MOST_SERIES].tolist()
        if totals[row] > 0
    ]
    return lost.sum(axis=0), len(rows), largest
