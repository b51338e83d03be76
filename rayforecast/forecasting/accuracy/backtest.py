"""Keeps a run's backtest forecasts, laid out as its forecasts are, with a folder for each origin."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.accuracy.past import BACKTEST_FOLDER
from rayforecast.forecasting.ensemble.calibration import Calibration
from rayforecast.forecasting.final import FinalForecasts, file_parts, write_part
from rayforecast.forecasting.scoring import BacktestForecasts
from rayforecast.job.columns import quantile_column
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series


def keep_backtest(
    final: FinalForecasts,
    tested: BacktestForecasts,
    calibrations: list[Calibration],
    run: Folder,
    workers: Workers,
) -> None:
    """`calibrations` are those that the folds were scored with, so these are the numbers that were scored."""
    parts = [(origin, *part) for origin in tested.backtest.origins for part in file_parts(final.dataset)]
    list(workers.tasks("Keeping the backtest", partial(_write, final, tested, calibrations, run), parts))


def _write(
    final: FinalForecasts,
    tested: BacktestForecasts,
    calibrations: list[Calibration],
    run: Folder,
    part: tuple[int, int, range],
) -> None:
    (origin, number, shards), timeline, tables = part, final.dataset.timeline, []
    steps = np.arange(timeline.horizon, dtype=np.int32)
    for shard in shards:
        series, forecast = read_series(final.dataset, shard), tested.finish(calibrations, (shard, origin))
        columns = final.keys_and_dates(series, np.arange(len(series)), origin + steps)
        columns["step"] = np.tile(steps + 1, len(series))
        # Such as a series that had yet to start, which no run of that day would have had.
        unscored = np.isnan(tested.backtest.truth(shard, origin).actual).all(axis=1).repeat(len(steps))
        columns["mean"] = pa.array(forecast.mean.ravel(), mask=unscored)
        for place, level in enumerate(tested.quantiles):
            columns[quantile_column(level)] = pa.array(forecast.quantiles[..., place].ravel(), mask=unscored)
        tables.append(pa.table(columns))
    cutoff = str(timeline.dates(np.array(origin - 1)))
    write_part(run / BACKTEST_FOLDER / cutoff, number, pa.concat_tables(tables))
