"""Turns a model's forecasts of the cells of maps into forecasts of series.

A cell's forecast is shared among its series in proportion to the baseline's means, so theirs add up to it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.chain_wide import ChainWideModel
from rayforecast.job.columns import quantile_column
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import Model, ModelForecast, plain_forecast
from rayforecast.models.forecast import Forecast
from rayforecast.models.options import Needs
from rayforecast.models.registry import FALLBACK
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name
from rayforecast.relations.maps.stage import BOUNDS, MAP
from rayforecast.relations.prepared import Relations

TABLE = "cells.parquet"


class CellModel(ChainWideModel):
    """A model of series, made of the model of cells that `load` gives. Maps still hold the calendar."""

    def __init__(
        self,
        config: ModelConfig,
        relations: Relations,
        folder: Folder,
        effects: EffectChain,
        load: Callable[[], Model],
    ) -> None:
        super().__init__(config, relations, folder / "cells" / config.name)
        self.maps, self.effects, self.of_cells = relations.maps[config.name], effects, load

    @property
    def needs(self) -> Needs:
        return Needs()

    @property
    def results(self) -> Folder:
        return self.folder / "cells"

    def prepare(self, origins: list[int], workers: Workers) -> None:
        if self.maps.names:
            list(workers.tasks("Summing cells", partial(self._sum_baseline, origins), self.dataset.shards))
            list(workers.tasks("Forecasting cells", partial(self._forecast_cells, max(origins)), origins))

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        base, series = self._baseline(linked), linked.panel.series
        if not self.maps.names:
            return ModelForecast(base, np.zeros(len(series), bool), included=(RetailCalendar.name,))
        cells = self.results.read_arrays(str(linked.panel.timeline.length))
        rows = self.maps.locate(series, self.spec)
        served = np.append(cells["served"], False)[rows]
        rows = rows[served]
        own, whole = base.mean[served].astype(np.float64), cells["baseline"][rows]
        # At a step where the baseline gives a cell nothing, its series share as over the whole horizon.
        expected = whole > 0
        overall = own.sum(axis=1, keepdims=True) / whole.sum(axis=1, keepdims=True)
        growth = cells["mean"][rows] / np.where(expected, whole, 1)
        base.mean[served] = np.where(expected, own, overall) * growth
        base.quantiles[served] = np.where(
            expected[..., None],
            base.quantiles[served] * growth[..., None],
            cells["quantiles"][rows] * overall[..., None],
        )
        return ModelForecast(base, served, included=(RetailCalendar.name,))

    def publish(self, details: Folder) -> None:
        """The served cells' forecasts at the last origin. Without maps there is no file."""
        if self.maps.names:
            details.write_bytes(TABLE, self.folder.read_bytes(TABLE))

    def _baseline(self, linked: LinkedPanel) -> Forecast:
        calendar = linked.removed.get(RetailCalendar.name, np.ones((1, 1)))
        return plain_forecast(FALLBACK, linked.panel, self.config.levels).times(calendar)

    def _sum_baseline(self, origins: list[int], shard: int) -> None:
        linked = self.relations.read(shard)
        rows = self.maps.locate(linked.panel.series, self.spec)
        cells, into = np.unique(rows[rows >= 0], return_inverse=True)
        arrays = {"cells": cells}
        for origin in origins:
            past = linked.until(origin)
            adjusted = self.effects.fit(past, keep=True).remove(past)
            sums = arrays[str(origin)] = np.zeros((len(cells), past.panel.timeline.horizon))
            np.add.at(sums, into, self._baseline(adjusted.linked).mean[rows >= 0])
        self.folder.write_arrays(f"baseline/{shard_name(shard)}", arrays)

    def _forecast_cells(self, last: int, origin: int) -> None:
        model, tables, forecasts, masks = self.of_cells(), [], [], []
        for shard in self.maps.unshifted:
            linked = self.maps.read(shard).until(origin)
            found = model.predict(linked)
            tables.append(linked.panel.series)
            forecasts.append(found.forecast)
            masks.append(np.ones(len(linked.panel), bool) if found.served is None else found.served)
        mean, quantiles = (np.concatenate(parts) for parts in zip(*forecasts, strict=True))
        sums = np.zeros(mean.shape)
        for shard in self.dataset.shards:
            part = self.folder.read_arrays(f"baseline/{shard_name(shard)}")
            sums[part["cells"]] += part[str(origin)]
        # Where the baseline expects no sale at all, there is nothing to share by.
        served = np.concatenate(masks) & sums.any(axis=1)
        arrays = {"mean": mean, "quantiles": quantiles, "baseline": sums, "served": served}
        self.results.write_arrays(str(origin), arrays)
        if origin == last:
            cells, forecast = pa.concat_tables(tables).filter(served), Forecast(mean, quantiles).take(served)
            timeline = self.dataset.timeline.until(origin)
            self.folder.write_table(TABLE, _table(timeline, cells, forecast, self.config.levels))


def _table(timeline: Timeline, cells: pa.Table, forecast: Forecast, levels: tuple[float, ...]) -> pa.Table:
    dates = timeline.future()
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
