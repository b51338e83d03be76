"""The levels, moved by what the overrides do to their series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.final import FinalShard
from rayforecast.job.columns import level_name
from rayforecast.job.schema import Job
from rayforecast.models.forecast import Forecast
from rayforecast.planning.levels import MovedLevel
from rayforecast.platform.storage.folder import Folder


@dataclass(frozen=True)
class OverriddenLevels:
    job: Job
    scratch: Folder

    @property
    def levels(self) -> dict[str, MovedLevel]:
        """The report shows the total, whether or not the job asks for it."""
        return {
            level_name(columns): MovedLevel(columns, self.job.quantiles, self.scratch)
            for columns in [[], *self.job.aggregates]
        }

    def note(self, shard: FinalShard) -> None:
        rows = np.flatnonzero((shard.forecast.mean != shard.unadjusted).any(axis=1))
        if not len(rows):
            return
        (mean, quantiles), certain = shard.forecast.take(rows), shard.certain[rows]
        before = shard.unadjusted[rows]
        after = Forecast(np.where(certain > 0, before, mean), np.maximum(quantiles - certain[..., None], 0))
        for level in self.levels.values():
            level.note(shard.number, shard.panel.series.take(rows), before, after, certain)

    def move(self, name: str, table: pa.Table) -> pa.Table:
        """A level's table, once every shard has been noted."""
        level = self.levels[name]
        return level.moved(table, level.noted(), self.job.horizon)
