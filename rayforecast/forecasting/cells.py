"""Turns a model's forecasts of the cells of maps into forecasts of series.

A cell's forecast is shared among its series in proportion to the baseline's means, so theirs add up to it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.effects.stock_outs import with_lower_bounds
from rayforecast.job.columns import quantile_column
from rayforecast.job.data import DataSpec
from rayforecast.models.contract import Model
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard, shard_name
from rayforecast.relations.maps.stage import BOUNDS, MAP, Maps

TABLE = "cells.parquet"


@dataclass(frozen=True)
class CellShares:
    """Where the cells' forecasts are stored, at each origin."""

    spec: DataSpec
    maps: Maps
    folder: Folder

    def apply(self, origin: int, series: pa.Table, base: Forecast) -> tuple[Forecast, np.ndarray]:
        """A shard's forecast, and which series it serves. The others keep `base`, the baseline's."""
        if not self.maps.names:
            return base, np.zeros(len(series), bool)
        cells = self.folder.read_arrays(f"cells/{origin}")
        rows = self.maps.locate(series, self.spec)
        served = np.append(cells["served"], False)[rows]
        rows = rows[served]
        own, whole = base.mean[served].astype(np.float64), cells["baseline"][rows]
        # At a step where the baseline gives a cell nothing, its series share as over the whole horizon.
        expected = whole > 0
        overall = own.sum(axis=1, keepdims=True) / whole.sum(axis=1, keepdims=True)
        growth = cells["mean"][rows] / np.where(expected, whole, 1)
        mean, quantiles = base.mean.copy(), base.quantiles.copy()
        mean[served] = np.where(expected, own, overall) * growth
        quantiles[served] = np.where(
            expected[..., None],
            base.quantiles[served] * growth[..., None],
            cells["quantiles"][rows] * overall[..., None],
        )
        return Forecast(mean, quantiles), served

    def publish(self, destination: Folder) -> None:
        """Write the served cells' forecasts at the last origin. Without maps there is no file."""
        if self.maps.names:
            destination.write_bytes(TABLE, self.folder.read_bytes(TABLE))


@dataclass(frozen=True)
class _CellStage:
    dataset: Dataset
    shares: CellShares
    origins: list[int]
    load: Callable[[], Model]
    baseline: Callable[[int, Panel], Forecast]


def share_cells(
    dataset: Dataset,
    spec: DataSpec,
    maps: Maps,
    origins: list[int],
    load: Callable[[], Model],
    baseline: Callable[[int, Panel], Forecast],
    folder: Folder,
    workers: Workers,
) -> CellShares:
    """Forecast the cells at each of `origins`. Each call needs a `folder` of its own."""
    stage = _CellStage(dataset, CellShares(spec, maps, folder), origins, load, baseline)
    if maps.names:
        list(workers.tasks("Summing cells", partial(_sum_baseline, stage), dataset.shards))
        list(workers.tasks("Forecasting cells", partial(_forecast_cells, stage), origins))
    return stage.shares


def _sum_baseline(stage: _CellStage, shard: int) -> None:
    panel = with_lower_bounds(read_shard(stage.dataset, shard))
    rows, timeline = stage.shares.maps.locate(panel.series, stage.shares.spec), panel.timeline
    cells, into = np.unique(rows[rows >= 0], return_inverse=True)
    arrays = {"cells": cells}
    for origin in stage.origins:
        sums = arrays[str(origin)] = np.zeros((len(cells), timeline.horizon))
        np.add.at(sums, into, stage.baseline(shard, panel.until(origin)).mean[rows >= 0])
    stage.shares.folder.write_arrays(f"baseline/{shard_name(shard)}", arrays)


def _forecast_cells(stage: _CellStage, origin: int) -> None:
    maps, folder, model = stage.shares.maps, stage.shares.folder, stage.load()
    tables, forecasts, masks = [], [], []
    for shard in maps.unshifted:
        linked = maps.read(shard).until(origin)
        found = model.predict(linked)
        tables.append(linked.panel.series)
        forecasts.append(found.forecast)
        masks.append(np.ones(len(linked.panel), bool) if found.served is None else found.served)
    mean, quantiles = (np.concatenate(parts) for parts in zip(*forecasts, strict=True))
    sums = np.zeros(mean.shape)
    for shard in stage.dataset.shards:
        part = folder.read_arrays(f"baseline/{shard_name(shard)}")
        sums[part["cells"]] += part[str(origin)]
    # Where the baseline expects no sale at all, there is nothing to share by.
    served = np.concatenate(masks) & sums.any(axis=1)
    arrays = {"mean": mean, "quantiles": quantiles, "baseline": sums, "served": served}
    folder.write_arrays(f"cells/{origin}", arrays)
    if origin == max(stage.origins):
        cells, forecast = pa.concat_tables(tables).filter(served), Forecast(mean, quantiles).take(served)
        folder.write_table(TABLE, _table(stage, origin, cells, forecast, model.config.levels))


def _table(
    stage: _CellStage, origin: int, cells: pa.Table, forecast: Forecast, levels: tuple[float, ...]
) -> pa.Table:
    dates = stage.dataset.timeline.until(origin).future()
    cell, step = np.divmod(np.arange(forecast.mean.size, dtype=np.int32), len(dates))
    cells = cells.take(cell)
    return pa.table(
        {
            "category": pc.if_else(pc.equal(cells[MAP], ""), None, cells[MAP]),
            **{name: cells[name] for name in ("row", "column", *BOUNDS, "stores")},
            "date": dates[step],
            "step": step + 1,
            "mean": forecast.mean.ravel(),
            **{quantile_column(level): forecast.quantiles[..., i].ravel() for i, level in enumerate(levels)},
        }
    )
