"""`lead_times/`: the mean and the quantiles of each series' demand over its first periods."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.errors import DataError
from rayforecast.forecasting.ensemble.sums import Sums
from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.job.columns import PERIODS, quantile_column
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.frequency import Frequency
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.shards import read_series

FOLDER = "lead_times"


def _column(job: Job, series: pa.Table, name: str) -> np.ndarray:
    """Raises `DataError` unless every series has a whole number of periods within the horizon."""
    try:
        periods = series[name].cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid as error:
        raise DataError(
            f"lead_times: {name!r} should hold numbers of periods, and holds text. ({error})"
        ) from None
    for row in np.flatnonzero(~np.isin(periods, np.arange(1, job.horizon + 1)))[:1]:
        which = ", ".join(f"{key} {series[key][row].as_py()!r}" for key in job.data.keys)
        found = "empty" if np.isnan(periods[row]) else f"{periods[row]:g}"
        raise DataError(
            f"lead_times: {name!r} is {found} for {which}. Give every series a whole number of "
            f"{Frequency.of(job.data.frequency).noun}s from 1 to the horizon, {job.horizon}, "
            "or lengthen the horizon."
        )
    return periods.astype(np.int32)


def _periods(job: Job, series: pa.Table) -> np.ndarray:
    """int32 [N, lead times], rising."""
    columns = [
        _column(job, series, each) if isinstance(each, str) else np.full(len(series), each, np.int32)
        for each in job.lead_times
    ]
    return np.sort(np.stack(columns, axis=1), axis=1)


def _check_shards(job: Job, dataset: Dataset) -> None:
    for shard in dataset.shards:
        _periods(job, read_series(dataset, shard))


def check_lead_times(job: Job, dataset: Dataset, workers: Workers) -> None:
    """A bad value in a column of lead times is found before any training."""
    if any(isinstance(each, str) for each in job.lead_times):
        workers.call("Checking lead times", partial(_check_shards, job, dataset))


def lead_time_table(forecasts: FinalForecasts, shard: FinalShard, sums: Sums) -> pa.Table:
    job, panel, published = forecasts.job, shard.panel, shard.forecast
    periods, timeline = _periods(job, panel.series), panel.timeline
    quantiles = np.empty((*periods.shape, len(job.quantiles)), np.float32)
    for length in np.unique(periods).tolist():
        rows, places = np.nonzero(periods == length)
        own = published.quantiles[rows, :1]
        quantiles[rows, places] = sums.take(rows).quantiles(slice(0, length), job.quantiles, own)
    # Demand is never negative, so a longer lead time never needs less.
    quantiles = np.maximum.accumulate(quantiles, axis=1)
    rows, places = np.nonzero(np.diff(periods, axis=1, prepend=0))
    lengths = periods[rows, places]
    columns = forecasts.key_columns(panel.series, rows) | {
        PERIODS: lengths,
        job.data.date: pa.array(timeline.future()[lengths - 1], pa.date32()),
        "mean": published.mean.cumsum(axis=1, dtype=np.float64)[rows, lengths - 1].astype(np.float32),
    }
    for place, level in enumerate(job.quantiles):
        columns[quantile_column(level)] = quantiles[rows, places, place]
    return pa.table(columns)
