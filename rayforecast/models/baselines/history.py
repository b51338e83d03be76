"""The recent history that a baseline reads, in chunks that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rayforecast.models.contract import Model, ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.spikes import spike_ceiling

CHUNK = 2048
MEMORY = 364
"""Periods read. It bounds the cost of a long history."""

ChunkModel = Callable[[np.ndarray, int, int, Sequence[float]], Forecast]


class Baseline(Model):
    """A model that is fitted to each series' own sales each time that it forecasts, and so stores nothing."""

    function: ChunkModel

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        sales, timeline, lift = linked.panel.sales, linked.panel.timeline, linked.panel.lift
        about = timeline.season, timeline.horizon, self.config.levels
        if lift is None:
            return ModelForecast(self.function(sales, *about))
        past, ahead = np.split(lift, [timeline.length], axis=1)
        return ModelForecast(self.function(sales / past, *about).times(ahead))


def forecast_in_chunks(
    model: ChunkModel, sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]
) -> Forecast:
    """Give `model` each chunk's latest periods, with spikes capped."""
    mean = np.zeros((len(sales), horizon), np.float32)
    quantiles = np.zeros((len(sales), horizon, len(levels)), np.float32)
    for start in range(0, len(sales) if sales.size else 0, CHUNK):
        rows = slice(start, start + CHUNK)
        recent = _latest(sales[rows])
        recent = np.minimum(recent, spike_ceiling(recent)[:, None], dtype=np.float32, order="C")
        mean[rows], quantiles[rows] = model(recent, season, horizon, levels)
    return Forecast(mean, quantiles)


def _latest(sales: np.ndarray) -> np.ndarray:
    """The last MEMORY periods. A row with nothing known in them starts from its last known value."""
    recent = sales[:, -MEMORY:].copy()
    silent = np.flatnonzero(np.isnan(recent).all(axis=1))
    recent[silent, 0] = last_known(sales[silent])
    return recent


def last_known(values: np.ndarray) -> np.ndarray:
    """The last value along axis 1 that is not NaN, or NaN if there is none."""
    backwards = values[:, ::-1]
    return np.take_along_axis(backwards, np.isnan(backwards).argmin(axis=1, keepdims=True), axis=1)[:, 0]


def recency(known: np.ndarray, half_life: float) -> np.ndarray:
    """float32 [N, T]: zero where unknown, and otherwise a weight that halves every `half_life` periods."""
    age = np.arange(known.shape[1])[::-1]
    return known * (0.5 ** (age / half_life)).astype(np.float32)


def year(season: int) -> int:
    """Periods in a year. Daily data alone has a season that is shorter."""
    return 364 if season == 7 else season
