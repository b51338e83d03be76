"""Each period repeats the latest known one at the same point of the season."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rayforecast.models.baselines.history import Baseline, forecast_in_chunks, last_known
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import cycles

MIN_ERRORS = 4
"""Changes needed at a lag before their quantiles are used."""


def forecast(sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]) -> Forecast:
    """Forecast float32 [N, T] sales, which are NaN before a series starts and where unknown."""
    return forecast_in_chunks(_forecast, sales, season, horizon, levels)


class SeasonalNaive(Baseline):
    function = staticmethod(forecast)


def _forecast(sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]) -> Forecast:
    pattern = last_known(cycles(sales, season, fill=np.nan))
    pattern = np.where(np.isnan(pattern), np.nan_to_num(last_known(sales))[:, None], pattern)
    mean = pattern[:, np.arange(horizon) % season]
    quantiles = np.empty((*mean.shape, len(levels)), np.float32)
    offsets = _error_quantiles(sales, 1, levels, np.zeros((len(sales), len(levels)), np.float32))
    for start in range(0, horizon, season):
        steps = slice(start, start + season)
        offsets = _error_quantiles(sales, start + season, levels, offsets)
        quantiles[:, steps] = mean[:, steps, None] + offsets[:, None]
    return Forecast(mean, np.maximum(quantiles, 0))


def _error_quantiles(
    sales: np.ndarray, lag: int, levels: Sequence[float], fallback: np.ndarray
) -> np.ndarray:
    """[N, Q]: quantiles of the changes over `lag` periods, taken with both signs to keep them centred."""
    if lag >= sales.shape[1]:
        return fallback
    sizes = np.sort(np.abs(sales[:, lag:] - sales[:, :-lag]), axis=1)
    count = (~np.isnan(sizes)).sum(axis=1, keepdims=True)
    signed = 2 * np.asarray(levels, float) - 1
    found = np.sign(signed) * np.take_along_axis(sizes, (np.abs(signed) * count).astype(int), axis=1)
    return np.where(count >= (MIN_ERRORS if lag > 1 else 1), found, fallback)
