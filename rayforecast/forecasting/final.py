"""The series' forecasts as Parquet, straight from arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.aggregates.stage import Levels
from rayforecast.forecasting.inference import Inference
from rayforecast.forecasting.overriding import Overridden, Overriding
from rayforecast.forecasting.path import Blended, finished, rounded
from rayforecast.forecasting.stored import Ensemble
from rayforecast.job.columns import OVERRIDE, UNADJUSTED, quantile_column
from rayforecast.job.schema import Job
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.panel.promotions import promoted_periods
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard

FILE_ROWS = 2_000_000
GROUP_ROWS = 1 << 16
"""Small row groups let a reader skip to the keys that it wants."""
OVERRIDDEN = "details/overridden"


@dataclass(frozen=True)
class FinalShard:
    """What each of a run's tables is made from."""

    number: int
    panel: Panel
    blended: Blended
    forecast: Forecast
    overridden: Overridden | None = None

    @property
    def unadjusted(self) -> np.ndarray:
        """The mean without overrides."""
        return self.overridden.unadjusted if self.overridden else self.forecast.mean

    @property
    def certain(self) -> np.ndarray:
        """[N, H]: the units of `forecast` that are known to come. They widen no band, of a sum either."""
        return self.overridden.certain if self.overridden else np.zeros_like(self.forecast.mean)


@dataclass(frozen=True)
class FinalForecasts:
    """The forecasts as they are published: reconciled and overridden, with the job's quantiles."""

    job: Job
    dataset: Dataset
    ensemble: Ensemble
    inference: Inference
    levels: Levels
    overriding: Overriding | None = None

    @property
    def model(self) -> str:
        return self.ensemble.blend.name

    def shard(self, number: int) -> FinalShard:
        blended, panel = self.inference.read(number), read_shard(self.dataset, number)
        return FinalShard(number, panel, blended, *self._finish(number, panel, blended, self.job.quantiles))

    def finish(self, shard: int, panel: Panel, blended: Blended, quantiles: list[float]) -> Forecast:
        return self._finish(shard, panel, blended, quantiles)[0]

    def uncertain(self, shard: FinalShard, quantiles: list[float]) -> Forecast:
        """The forecast less `shard.certain`. Work out a sum's spread from this, and then add those units."""
        return self._finish(shard.number, shard.panel, shard.blended, quantiles, certain=False)[0]

    def _finish(
        self, shard: int, panel: Panel, blended: Blended, quantiles: list[float], certain: bool = True
    ) -> tuple[Forecast, Overridden | None]:
        reconciled = blended.forecast.times(self.levels.factors(shard, self.inference.origin))
        calibration, whole = self.ensemble.calibration, self.dataset.whole_numbers
        given = reconciled, blended.kinds, promoted_periods(panel), calibration
        if self.overriding is None:
            return finished(*given, quantiles, whole), None
        unrounded = finished(*given, list(calibration.levels), False)
        found = self.overriding.of(panel, unrounded.mean)
        if not certain:
            found = replace(found, mean=np.where(found.certain > 0, found.unadjusted, found.mean))
        forecast = found.applied(unrounded, calibration.levels, whole)
        return rounded(forecast, calibration.levels, quantiles, whole), found

    def key_columns(self, series: pa.Table, rows: np.ndarray) -> dict[str, pa.Array]:
        """The keys of `rows`, with the types that they are published with."""
        types = self.dataset.key_types
        return {key: series[key].cast(pa.type_for_alias(types[key])).take(rows) for key in self.job.data.keys}

    def keys_and_dates(self, series: pa.Table, rows: np.ndarray, periods: np.ndarray) -> dict[str, pa.Array]:
        """The keys and the date of each of `periods` for each of `rows`."""
        keys = self.key_columns(series, np.repeat(rows, len(periods)))
        dates = np.tile(self.dataset.timeline.dates(periods), len(rows))
        return {**keys, self.job.data.date: pa.array(dates, pa.date32())}

    def tables(self, shard: FinalShard) -> dict[str, pa.Table]:
        """By folder of the run: the shard's forecasts, and its models' notes."""
        blended, series, forecast = shard.blended, shard.panel.series, shard.forecast
        cutoff, steps = self.dataset.timeline.length, np.arange(self.job.horizon, dtype=np.int32)
        columns = self.keys_and_dates(series, np.arange(len(series)), cutoff + steps)
        columns |= {"step": np.tile(steps + 1, len(series)), "mean": forecast.mean.ravel()}
        for place, level in enumerate(self.job.quantiles):
            columns[quantile_column(level)] = forecast.quantiles[..., place].ravel()
        columns["model"] = blended.model_names(self.model).take(np.arange(len(series)).repeat(len(steps)))
        tables, rows = {"forecasts": pa.table(columns)}, np.flatnonzero(~blended.used_fallback)
        if shard.overridden:
            whole = tables["forecasts"] = pa.table(columns | {UNADJUSTED: shard.unadjusted.ravel()})
            numbers = shard.overridden.holder.ravel() + 1
            held = whole.select([*self.job.data.keys, self.job.data.date, "mean", UNADJUSTED])
            tables[OVERRIDDEN] = held.append_column(OVERRIDE, [numbers]).filter(numbers > 0)
        for name, note in blended.notes.items():
            note = note[:, -cutoff:]
            about = self.keys_and_dates(series, rows, np.arange(cutoff - note.shape[1], cutoff))
            tables[f"details/{name}"] = pa.table([*about.values(), note[rows].ravel()], names=[*about, name])
        return tables


def part_name(number: int) -> str:
    return f"part-{number:05d}.parquet"


def write_part(folder: Folder, number: int, table: pa.Table, **options: Any) -> None:
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    usual = {"compression": "zstd", "row_group_size": GROUP_ROWS, "use_dictionary": repeating}
    folder.write_table(part_name(number), table, **usual | options)


def file_parts(dataset: Dataset) -> list[tuple[int, range]]:
    """The number of each file of the forecasts, and the shards that it holds."""
    shards = dataset.shards
    size = max(FILE_ROWS // (max(dataset.shard_sizes) * dataset.timeline.horizon), 1)
    return list(enumerate(shards[first : first + size] for first in shards[::size]))
