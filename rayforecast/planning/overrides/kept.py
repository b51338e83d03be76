"""Overrides under a scenario: `units` stay as they are, and `add` stays on top of the new forecast."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import match
from rayforecast.forecasting.final import OVERRIDDEN, part_name
from rayforecast.job.columns import OVERRIDE, UNADJUSTED
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.planning.overrides.listing import LISTED
from rayforecast.platform.storage.folder import Folder


@dataclass(frozen=True)
class KeptOverrides:
    """Of one file of the forecasts: [series, H] each."""

    fixed: np.ndarray
    added: np.ndarray
    whole_numbers: bool

    @classmethod
    def read(cls, run: Folder, part: int, table: pa.Table, on: list[str], dataset: Dataset) -> KeptOverrides:
        """`table` is that part of the forecasts, and `on` its keys and date."""
        held, listed = (run / OVERRIDDEN).read_table(part_name(part)), (run / LISTED).read_table(part_name(0))
        fixed, adding = np.zeros((2, len(table)), bool)
        if len(held):
            places, numbers = match(held, table, on), held[OVERRIDE].to_numpy() - 1
            fixed[places], adding[places] = (
                listed[x].is_valid().to_numpy()[numbers] for x in ("units", "add")
            )
        added = adding * (table["mean"].to_numpy() - table[UNADJUSTED].to_numpy())
        shape = -1, dataset.timeline.horizon
        return cls(fixed.reshape(shape), added.reshape(shape), dataset.whole_numbers)

    def moved(self, rows: np.ndarray, published: Forecast, move: Callable[[Forecast], Forecast]) -> Forecast:
        """`published` is of `rows`. Where a closure ends all sales, overrides end too."""
        added = self.added[rows]
        before = self._shifted(published, -added)
        after = move(before)
        ended = (after.mean == 0) & (before.mean > 0)
        same = (after.mean == before.mean) | (self.fixed[rows] & ~ended)
        after = self._shifted(after, added * ~ended)
        return Forecast(
            np.where(same, published.mean, after.mean),
            np.where(same[..., None], published.quantiles, after.quantiles),
        )

    def _shifted(self, forecast: Forecast, units: np.ndarray) -> Forecast:
        mean = np.maximum(forecast.mean + units, 0)
        band = forecast.quantiles + (np.rint(units) if self.whole_numbers else units)[..., None]
        return Forecast(mean, np.maximum(band, 0) * ((mean > 0) | (units == 0))[..., None])
