"""Turns a model's forecasts of the cells of maps into forecasts of series.

A model that corrects the baseline gives each cell a factor, which multiplies its series' forecasts. Any other
model's forecast of a cell is shared among its series in proportion to the baseline's means.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.chain import EffectChain, after_blending
from rayforecast.forecasting.chain_wide import ChainWideModel
from rayforecast.job.columns import quantile_column
from rayforecast.models.asfc.options import CORRECTION
from rayforecast.models.asfc.trust import earned_shares, proposal, weigh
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
from rayforecast.relations.maps.baseline import BaselineMaps
from rayforecast.relations.maps.stage import BOUNDS, MAP
from rayforecast.relations.prepared import Relations

TABLE = "cells.parquet"


class CellModel(ChainWideModel):
    """A model of series, made of the model of cells that `load` gives."""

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
        self.corrects = config.needs.corrects
        self.drawn = BaselineMaps(relations, effects, config.name, config.settings.context)

    @property
    def needs(self) -> Needs:
        return Needs()

    @property
    def results(self) -> Folder:
        return self.folder / "cells"

    def prepare(self, origins: list[int], workers: Workers) -> None:
        if self.maps.names:
            list(workers.tasks("Summing cells", partial(self._sum_baseline, origins), self.dataset.shards))
            if self.corrects:
                self.drawn.draw(origins, workers)
            list(workers.tasks("Forecasting cells", partial(self._forecast_cells, max(origins)), origins))

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        base, series = self._baseline(linked), linked.panel.series
        included = () if self.corrects else (RetailCalendar.name,)
        if not self.maps.names:
            return ModelForecast(base, np.zeros(len(series), bool), included=included)
        cells = self.results.read_arrays(str(linked.panel.timeline.length))
        rows = self.maps.locate(series, self.spec)
        served = np.append(cells["served"], False)[rows]
        rows = rows[served]
        if self.corrects:
            base.put(served, base.take(served).times(cells[CORRECTION][rows]))
            return ModelForecast(base, served)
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
        return ModelForecast(base, served, included=included)

    def publish(self, details: Folder) -> None:
        """The served cells' forecasts at the last origin. Without maps there is no file."""
        if self.maps.names:
            details.write_bytes(TABLE, self.folder.read_bytes(TABLE))

    def _baseline(self, linked: LinkedPanel) -> Forecast:
        """Without its effects. Maps of plain sales hold the calendar, and then so does this."""
        base = plain_forecast(FALLBACK, linked.panel, self.config.levels)
        return base if self.corrects else base.times(linked.removed.get(RetailCalendar.name, np.ones((1, 1))))

    def _sum_baseline(self, origins: list[int], shard: int) -> None:
        linked = self.relations.read(shard)
        rows = self.maps.locate(linked.panel.series, self.spec)
        cells, into = np.unique(rows[rows >= 0], return_inverse=True)
        arrays = {"cells": cells}
        for origin in origins:
            past = linked.until(origin)
            adjusted = self.effects.fit(past, keep=True).remove(past)
            sums = arrays[str(origin)] = np.zeros((len(cells), past.panel.timeline.horizon))
            base = self._baseline(adjusted.linked)
            if self.corrects:
                base = base.times(*adjusted.restoring(), after_blending(adjusted.factors))
            np.add.at(sums, into, base.mean[rows >= 0])
        self.folder.write_arrays(f"baseline/{shard_name(shard)}", arrays)

    def _forecast_cells(self, last: int, origin: int) -> None:
        model, feed = self.of_cells(), self.drawn if self.corrects else self.maps
        tables, forecasts, masks, parts, evidence = [], [], [], [], []
        for shard in self.maps.unshifted:
            linked = feed.until(shard, origin)
            if self.corrects:
                found, _, proposed = proposal(model, linked)
                parts.append(proposed)
                evidence.append(weigh(model, linked))
            else:
                found = model.predict(linked)
            tables.append(linked.panel.series)
            forecasts.append(found.forecast)
            masks.append(np.ones(len(linked.panel), bool) if found.served is None else found.served)
        mean, quantiles = (np.concatenate(each) for each in zip(*forecasts, strict=True))
        sums = np.zeros(mean.shape)
        for shard in self.dataset.shards:
            part = self.folder.read_arrays(f"baseline/{shard_name(shard)}")
            sums[part["cells"]] += part[str(origin)]
        # Where the baseline expects no sale at all, there is nothing to share by.
        served = np.concatenate(masks) & sums.any(axis=1)
        arrays = {"mean": mean, "quantiles": quantiles, "baseline": sums, "served": served}
        if self.corrects:
            shares = earned_shares(np.sum(evidence, axis=0))
            factors = np.exp(np.tensordot(shares, np.concatenate(parts, axis=1), 1)).astype(np.float32)
            arrays = {CORRECTION: factors, "served": served}
            # The network's own mean lacks the effects, so it gives only the shape of the band.
            mean, quantiles = Forecast(mean, quantiles).times(sums * factors / np.where(mean > 0, mean, 1))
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
