"""Levels that move as their series do, under a scenario or overrides. M is nodes, and Q the quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.final import part_name
from rayforecast.job.columns import BASELINE, level_name, quantile_column
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import ratio
from rayforecast.panel.grouping import Arrays, group_by
from rayforecast.planning.replan import ROUNDING, scale_between
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name


def forecast_in(table: pa.Table, quantiles: list[float], horizon: int) -> Forecast:
    """Of a published table, which has `horizon` rows for each series or node."""
    mean = table["mean"].to_numpy().reshape(-1, horizon).copy()
    band = np.stack([table[quantile_column(level)].to_numpy() for level in quantiles], axis=1)
    return Forecast(mean, band.reshape(*mean.shape, -1))


def with_forecast(table: pa.Table, forecast: Forecast, quantiles: list[float]) -> pa.Table:
    """The published `table` with these numbers."""
    numbers = {
        quantile_column(level): forecast.quantiles[..., place] for place, level in enumerate(quantiles)
    }
    columns = {name: table[name] for name in table.column_names}
    for name, values in (numbers | {"mean": forecast.mean}).items():
        columns[name] = pa.array(values.ravel(), table[name].type)
    return pa.table(columns)


def beside_baseline(moved: pa.Table, published: pa.Table) -> pa.Table:
    """A scenario's table: the published mean is its `baseline`."""
    return moved.append_column(BASELINE, published["mean"])


@dataclass(frozen=True)
class MovedLevel:
    columns: list[str]
    quantiles: list[float]
    scratch: Folder

    @property
    def name(self) -> str:
        return level_name(self.columns)

    def note(
        self,
        shard: int,
        series: pa.Table,
        baseline: np.ndarray,
        after: Forecast,
        certain: np.ndarray | None = None,
    ) -> None:
        """Take in a shard's series that move. `certain` units come on top of `after`, and shift the band."""
        groups, spread = group_by(series, self.columns), after.quantiles - after.mean[..., None]
        parts = {"change": after.mean - baseline.astype(np.float64), "quantiles": after.quantiles}
        parts["variance"] = np.square(spread, dtype=np.float64)
        if certain is not None:
            parts["certain"] = certain
        folder = self.scratch / self.name
        folder.write_table(f"{shard_name(shard)}.parquet", groups.labels)
        folder.write_arrays(shard_name(shard), {name: groups.sum(each) for name, each in parts.items()})

    def noted(self) -> list[int]:
        names = (self.scratch / self.name).names()
        return sorted(int(name.removesuffix(".parquet")) for name in names if name.endswith(".parquet"))

    def write(self, run: Folder, target: Folder, shards: list[int], horizon: int) -> None:
        """`shards` are those that were noted."""
        published = (run / "aggregates" / self.name).read_table(part_name(0))
        table = beside_baseline(self.moved(published, shards, horizon), published)
        (target / "aggregates" / self.name).write_table(part_name(0), table, compression="zstd")

    def moved(self, table: pa.Table, shards: list[int], horizon: int) -> pa.Table:
        forecast = forecast_in(table, self.quantiles, horizon)
        if shards:
            nodes = table.take(np.arange(0, len(table), horizon))
            forecast = self._moved(forecast, self._sums(nodes, shards))
        return with_forecast(table, forecast, self.quantiles)

    def _sums(self, nodes: pa.Table, shards: list[int]) -> Arrays:
        """What `note` stored, over all shards, for each of the published `nodes`."""
        folder, sums = self.scratch / self.name, Arrays()
        labels = [folder.read_table(f"{shard_name(shard)}.parquet") for shard in shards]
        ends = np.cumsum([len(each) for each in (nodes, *labels)])
        # Series hold their keys as text, which the published table may not.
        both = {
            name: pa.chunked_array(
                [each[name].cast(nodes[name].type).combine_chunks() for each in (nodes, *labels)]
            )
            for name in self.columns
        }
        codes = group_by(pa.table(both), self.columns).of if both else np.zeros(ends[-1], int)
        published, *noted = np.split(codes, ends[:-1])
        place = np.argsort(published)
        for shard, own in zip(shards, noted, strict=True):
            for name, values in folder.read_arrays(shard_name(shard)).items():
                sums.setdefault(name, np.zeros((len(nodes), *values.shape[1:])))[place[own]] += values
        return sums

    def _moved(self, published: Forecast, sums: Arrays) -> Forecast:
        """The band keeps its width as a share of the mean.

        A band around next to nothing, such as a closed store's, says little of one around a full day's
        sales. So a rise takes the node's width over the whole horizon, and at least that of the moved
        series, as if their errors were independent.
        """
        change, upper = sums["change"], np.array(self.quantiles) > 0.5
        mean = published.mean + change
        # A node whose series all close is left with the rounding of their sum.
        mean = np.where((change < 0) & (mean < ROUNDING * published.mean), 0, mean)
        fallen = published.quantiles * scale_between(mean, published.mean)[..., None]
        shape = ratio(published.quantiles.sum(axis=1), published.mean.sum(axis=1, keepdims=True))
        least = np.where(upper, mean[..., None] + np.sqrt(sums["variance"]), sums["quantiles"])
        risen = np.maximum(published.quantiles + change[..., None] * shape[:, None], least)
        band = np.sort(np.where(change[..., None] > 0, risen, fallen), axis=2)
        if "certain" in sums:
            mean, band = mean + sums["certain"], band + sums["certain"][..., None]
        return Forecast(mean.astype(published.mean.dtype), band.astype(published.quantiles.dtype))
