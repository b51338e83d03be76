"""Croston's method with the Syntetos-Boylan (SBA) correction, fading once a series stops selling."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rayforecast.models.baselines.history import Baseline, forecast_in_chunks, year
from rayforecast.models.baselines.hurdle import dispersion, hurdle_quantiles, sale_chance
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import ratio

ALPHA = 0.1
PATIENCE = 3
"""The forecast starts to fade after this many usual intervals without a sale, and not within a month."""


def forecast(sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]) -> Forecast:
    """Forecast float32 [N, T] sales, which are NaN before a series starts and where unknown."""
    return forecast_in_chunks(_forecast, sales, season, horizon, levels)


class Croston(Baseline):
    function = staticmethod(forecast)


def _forecast(sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]) -> Forecast:
    size, interval, idle = _smooth(sales)
    rate = (1 - ALPHA / 2) * size / interval
    # Croston's estimates change only at a sale, so on their own they never notice a delisting.
    overdue = np.maximum(idle / np.maximum(PATIENCE * interval, year(season) / 12) - 1, 0)
    fade = np.where(idle < year(season), np.exp(-(np.minimum(overdue, 5) ** 2)), 0)
    mean = np.repeat((rate * fade)[:, None], horizon, axis=1)
    noise = dispersion(sales, rate[:, None])[:, None]
    chance = sale_chance(sales, 1, horizon) * fade[:, None]
    return Forecast(mean, hurdle_quantiles(sales, mean, noise, chance, levels))


def _smooth(sales: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[N] each: the smoothed size of a sale, interval between sales, and known periods since the last."""
    known, sold = ~np.isnan(sales), sales > 0
    amounts = np.fmax(sales, 0)
    # Starting from the averages matters: a slow seller has too few sales to forget a poor start.
    size = ratio(amounts.sum(axis=1), sold.sum(axis=1))
    interval = np.maximum(ratio(known.sum(axis=1), sold.sum(axis=1)), 1)
    idle = np.zeros(len(sales), np.float32)
    for amount, seen, sale in zip(amounts.T.copy(), known.T.copy(), sold.T.copy(), strict=True):
        idle += seen
        gain = np.float32(ALPHA) * sale
        size += gain * (amount - size)
        interval += gain * (idle - interval)
        idle *= ~sale
    return size, interval, idle
