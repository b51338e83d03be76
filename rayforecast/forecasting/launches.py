"""Forecasts launches in rounds of tasks: find them, measure the seasons, summarise each shard, and fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.prices.response import PriceResponse
from rayforecast.forecasting.chain_wide import ChainWideModel
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.models.launches.ages import Starts
from rayforecast.models.launches.index import index_sums, sales_index
from rayforecast.models.launches.model import forecast_moments
from rayforecast.models.launches.plans import fit_slopes, plan_effect, slope_sums
from rayforecast.models.launches.quantiles import with_quantiles
from rayforecast.models.launches.summary import SeriesSummary, Summariser, established
from rayforecast.models.options import Needs
from rayforecast.panel.grouping import group_by
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_demand, read_series, shard_name
from rayforecast.relations.hierarchy.rollup import Rollup
from rayforecast.relations.prepared import Relations

ByOrigin = dict[int, np.ndarray]


def _file(shard: int, origin: int) -> str:
    return f"{shard_name(shard)}-{origin}.safetensors"


class LaunchModel(ChainWideModel):
    """It has its own seasons and its own response to prices. Its share falls as a series gains history."""

    def __init__(self, config: ModelConfig, relations: Relations, folder: Folder) -> None:
        super().__init__(config, relations, folder / "launches")

    @property
    def needs(self) -> Needs:
        return Needs(whole_shard=True)

    @property
    def results(self) -> Folder:
        return self.folder / "forecasts"

    def prepare(self, origins: list[int], workers: Workers) -> None:
        shards = self.dataset.shards
        found = list(workers.tasks("Finding launches", partial(self.find, origins), shards))
        slopes = {
            origin: fit_slopes(np.sum([each[origin][1] for each in found], axis=0))
            for origin in origins
            if any(each[origin][0] for each in found)
        }
        if not slopes:
            return
        chain = dict.fromkeys(slopes, np.zeros(()))
        for sums in workers.tasks("Measuring seasons", partial(self.measure, slopes), shards):
            chain = {origin: chain[origin] + sums[origin] for origin in slopes}
        if len(shards) > 1:
            workers.call("Joining seasons", self.categories.share)
        list(workers.tasks("Summarising series", partial(self.summarise, slopes, chain), shards))
        list(workers.tasks("Forecasting launches", self.forecast, list(slopes)))

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        count, timeline, levels = len(linked.panel), linked.panel.timeline, self.config.levels
        forecast, share = Forecast.zeros(count, timeline.horizon, len(levels)), np.zeros(count, np.float32)
        if self.results.has_arrays(name := _file(linked.shard, timeline.length)):
            found = self.results.read_arrays(name)
            rows, moments = found["rows"], (found["mean"], found["dispersion"])
            forecast.put(rows, with_quantiles(*moments, levels, self.dataset.whole_numbers))
            share[rows] = found["share"]
        return ModelForecast(forecast, included=(PriceResponse.name, RetailCalendar.name), share=share)

    @property
    def categories(self) -> Rollup:
        return Rollup(self.folder / "categories", self.spec.categories, self.dataset.shards)

    def _pasts(self, whole: Panel, origins: Iterable[int]) -> Iterator[tuple[int, Panel, Starts]]:
        for origin in origins:
            panel = whole.until(origin)
            yield origin, panel, Starts.of(panel, origin == self.dataset.timeline.length)

    def find(self, origins: list[int], shard: int) -> dict[int, tuple[bool, np.ndarray]]:
        """By origin: whether the shard has a launch, and its `slope_sums`."""
        return {
            origin: (bool(starts.share.any()), slope_sums(panel, established(panel, starts), self.spec.price))
            for origin, panel, starts in self._pasts(read_demand(self.dataset, shard), origins)
        }

    def measure(self, slopes: ByOrigin, shard: int) -> ByOrigin:
        """Store the `index_sums` of the shard's categories, and return their total."""
        whole, sums = read_demand(self.dataset, shard), {}
        groups = group_by(whole.series, self.spec.categories)
        for origin, panel, starts in self._pasts(whole, slopes):
            exposure = plan_effect(panel, slopes[origin], self.spec.price)[:, :origin]
            exposure *= established(panel, starts)
            sums[origin] = index_sums(panel.sales, exposure, groups, panel.timeline)
        self.categories.write(shard, groups, {str(origin): each for origin, each in sums.items()})
        return {origin: each.sum(axis=0, dtype=np.float64) for origin, each in sums.items()}

    def summarise(self, slopes: ByOrigin, chain: ByOrigin, shard: int) -> None:
        whole, sums = read_demand(self.dataset, shard), self.categories.full(shard)
        category, counts = group_by(whole.series, self.spec.categories).of, self.dataset.whole_numbers
        summarise = Summariser(self.spec.price, self.spec.missing == "zero", counts)
        for origin, panel, starts in self._pasts(whole, slopes):
            exposure = plan_effect(panel, slopes[origin], self.spec.price)
            exposure *= sales_index(sums[str(origin)], chain[origin], panel.timeline, counts)[category]
            summary = summarise(panel, starts, exposure)
            (self.folder / "summaries").write_arrays(_file(shard, origin), summary.arrays())

    def forecast(self, origin: int) -> None:
        dataset = self.dataset
        series = pa.concat_tables(read_series(dataset, shard) for shard in dataset.shards)
        summary = SeriesSummary.joined(
            [(self.folder / "summaries").read_arrays(_file(shard, origin)) for shard in dataset.shards]
        )
        timeline = dataset.timeline.until(origin)
        mean, dispersion = forecast_moments(series, summary, self.spec, timeline, dataset.whole_numbers)
        rows, bounds = np.flatnonzero(summary.share > 0), np.cumsum([0, *dataset.shard_sizes])
        for shard in dataset.shards:
            own = slice(*np.searchsorted(rows, bounds[shard : shard + 2]))
            arrays = {"rows": rows[own] - bounds[shard], "share": summary.share[rows[own]]}
            arrays |= {"mean": mean[own], "dispersion": dispersion[own]}
            self.results.write_arrays(_file(shard, origin), arrays)
