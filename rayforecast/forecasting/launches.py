"""Forecasts launches in rounds of tasks: find them, measure the seasons, summarise each shard, and fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.effects.stock_outs import with_lower_bounds
from rayforecast.job.data import DataSpec
from rayforecast.models.launches.ages import Starts
from rayforecast.models.launches.handover import ShardLaunches, with_quantiles
from rayforecast.models.launches.index import index_sums, sales_index
from rayforecast.models.launches.model import forecast_moments
from rayforecast.models.launches.plans import fit_slopes, plan_effect, slope_sums
from rayforecast.models.launches.summary import SeriesSummary, Summariser, established
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.grouping import group_by
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series, read_shard, shard_name
from rayforecast.relations.hierarchy.rollup import Rollup

ByOrigin = dict[int, np.ndarray]


@dataclass(frozen=True)
class Launches:
    """Where the launch forecasts are stored. Small enough to send to any worker."""

    folder: Folder
    origins: list[int]
    """Those at which any series is launching."""
    whole_numbers: bool

    def read(self, shard: int, origin: int, levels: Sequence[float]) -> ShardLaunches | None:
        if origin not in self.origins:
            return None
        found = (self.folder / "forecasts").read_arrays(_file(shard, origin))
        forecast = with_quantiles(found["mean"], found["dispersion"], levels, self.whole_numbers)
        return ShardLaunches(found["rows"], found["share"], forecast)


def forecast_launches(
    dataset: Dataset, spec: DataSpec, origins: list[int], folder: Folder, workers: Workers
) -> Launches | None:
    """None for a job without an assortment, which has no launches. Each call needs a `folder` of its own."""
    if spec.assortment is None:
        return None
    stage = _LaunchStage(dataset, spec, folder)
    found = list(workers.tasks("Finding launches", partial(stage.find, origins), dataset.shards))
    slopes = {
        origin: fit_slopes(np.sum([each[origin][1] for each in found], axis=0))
        for origin in origins
        if any(each[origin][0] for each in found)
    }
    if slopes:
        chain = dict.fromkeys(slopes, np.zeros(()))
        for sums in workers.tasks("Measuring seasons", partial(stage.measure, slopes), dataset.shards):
            chain = {origin: chain[origin] + sums[origin] for origin in slopes}
        if len(dataset.shards) > 1:
            workers.call("Joining seasons", stage.categories.share)
        list(workers.tasks("Summarising series", partial(stage.summarise, slopes, chain), dataset.shards))
        list(workers.tasks("Forecasting launches", stage.forecast, list(slopes)))
    return Launches(folder, list(slopes), dataset.whole_numbers)


def _file(shard: int, origin: int) -> str:
    return f"{shard_name(shard)}-{origin}.safetensors"


@dataclass(frozen=True)
class _LaunchStage:
    dataset: Dataset
    spec: DataSpec
    folder: Folder

    @property
    def categories(self) -> Rollup:
        return Rollup(self.folder / "categories", self.spec.categories, self.dataset.shards)

    def _pasts(self, whole: Panel, origins: Iterable[int]) -> Iterator[tuple[int, Panel, Starts]]:
        whole = with_lower_bounds(whole)
        for origin in origins:
            panel = whole.until(origin)
            yield origin, panel, Starts.of(panel, origin == self.dataset.timeline.length)

    def find(self, origins: list[int], shard: int) -> dict[int, tuple[bool, np.ndarray]]:
        """By origin: whether the shard has a launch, and its `slope_sums`."""
        return {
            origin: (bool(starts.share.any()), slope_sums(panel, established(panel, starts), self.spec.price))
            for origin, panel, starts in self._pasts(read_shard(self.dataset, shard), origins)
        }

    def measure(self, slopes: ByOrigin, shard: int) -> ByOrigin:
        """Store the `index_sums` of the shard's categories, and return their total."""
        whole, sums = read_shard(self.dataset, shard), {}
        groups = group_by(whole.series, self.spec.categories)
        for origin, panel, starts in self._pasts(whole, slopes):
            exposure = plan_effect(panel, slopes[origin], self.spec.price)[:, :origin]
            exposure *= established(panel, starts)
            sums[origin] = index_sums(panel.sales, exposure, groups, panel.timeline)
        self.categories.write(shard, groups, {str(origin): each for origin, each in sums.items()})
        return {origin: each.sum(axis=0, dtype=np.float64) for origin, each in sums.items()}

    def summarise(self, slopes: ByOrigin, chain: ByOrigin, shard: int) -> None:
        whole, sums = read_shard(self.dataset, shard), self.categories.full(shard)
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
            (self.folder / "forecasts").write_arrays(_file(shard, origin), arrays)
