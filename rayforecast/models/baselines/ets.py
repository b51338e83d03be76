"""Exponential smoothing with an additive season and a damped trend, fitted to each series."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from rayforecast.models.baselines.history import Baseline, forecast_in_chunks, recency, year
from rayforecast.models.baselines.hurdle import dispersion, hurdle_quantiles, sale_chance
from rayforecast.models.baselines.smoothing import States, fit, project, smooth, variance_growth
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import cycles, ratio

START_PERIODS = 14
"""The first known periods, whose mean starts the level."""
SEASON_HALF_LIFE = 26
"""In seasons."""
PASSES = 3
DORMANT_SEASONS = 26


def forecast(sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]) -> Forecast:
    """Forecast float32 [N, T] sales, which are NaN before a series starts and where unknown."""
    return forecast_in_chunks(_forecast, sales, season, horizon, levels)


class ETS(Baseline):
    function = staticmethod(forecast)


def _forecast(sales: np.ndarray, season: int, horizon: int, levels: Sequence[float]) -> Forecast:
    # In units of each series' peak, squares can neither overflow nor vanish in float32.
    unit = np.fmax(sales, 0).max(axis=1, keepdims=True)
    scaled = sales / np.where(unit > 0, unit, 1)
    values, known = np.fmax(scaled, 0).T.copy(), (~np.isnan(sales)).T.astype(np.float32, order="C")
    start = initial_states(scaled, season)
    parameters = fit(values, known, start)
    errors = np.empty_like(values)
    states, _ = smooth(values, known, start, parameters, errors)
    whole_seasons = horizon + -horizon % season
    mean = unit * not_negative(project(states, parameters.phi, whole_seasons), season)[:, :horizon]
    mean *= ~_is_dormant(sales, season)[:, None]
    fitted = unit * np.maximum(values - errors, 0).T.copy()
    noise = dispersion(sales, fitted)[:, None] * variance_growth(parameters, season, horizon)
    chance = sale_chance(sales, season, horizon)
    return Forecast(mean, hurdle_quantiles(sales, mean, noise, chance, levels))


def initial_states(sales: np.ndarray, season: int) -> States:
    """No trend, the pattern of the whole history, and the level of its first periods."""
    known = ~np.isnan(sales)
    periods = sales.shape[1]
    seasonal = np.roll(_seasonal_pattern(sales, season), periods, axis=1)
    first = known & (known.cumsum(axis=1, dtype=np.int16) <= START_PERIODS)
    adjusted = np.fmax(sales, 0) - seasonal.take(np.arange(periods) % season, axis=1)
    level = ratio((adjusted * first).sum(axis=1), first.sum(axis=1))
    return States(level, np.zeros_like(level), seasonal.T)


def _seasonal_pattern(sales: np.ndarray, season: int) -> np.ndarray:
    """[N, season]: each phase's mean departure from the local level, shrunk by the share that is noise.

    A phase seen once cannot be told from noise, so one season of history gives no pattern.
    """
    known = cycles(~np.isnan(sales), season)
    values = cycles(np.fmax(sales, 0), season)
    weights = cycles(recency(~np.isnan(sales), SEASON_HALF_LIFE * season), season)
    weights = ratio(weights, weights.sum(axis=1, keepdims=True)) * (known.sum(axis=1, keepdims=True) > 1)
    share = np.maximum(_moving_mean(known.astype(np.float32)), 1e-6)
    pattern = np.zeros_like(values[:, :1])
    # At the ends and at gaps a moving mean spans part of a season, so the pattern leaks into it.
    for _ in range(PASSES):
        departures = values - _moving_mean((values - pattern) * known) / share
        pattern = (weights * departures).sum(axis=1, keepdims=True)
    inverse_count = (weights**2).sum(axis=1)
    scatter = (weights * (departures - pattern) ** 2).sum(axis=1)
    noise = ratio(scatter * inverse_count, 1 - inverse_count).sum(axis=1, keepdims=True)
    signal = (pattern**2).sum(axis=2)
    return pattern[:, 0] * ratio(np.maximum(signal - noise, 0), signal)


def _moving_mean(values: np.ndarray) -> np.ndarray:
    """The centred mean over one season of [N, cycles, season] values, with zeros beyond the ends."""
    flat = values.reshape(len(values), -1)
    return uniform_filter1d(flat, values.shape[2], mode="constant").reshape(values.shape)


def not_negative(mean: np.ndarray, season: int) -> np.ndarray:
    """Clip at zero but keep each season's total, or a faded series would live on in its pattern."""
    raw = mean.reshape(len(mean), -1, season)
    clipped = np.maximum(raw, 0)
    kept = ratio(np.maximum(raw.sum(axis=2), 0), clipped.sum(axis=2))
    return (clipped * kept[..., None]).reshape(mean.shape)


def _is_dormant(sales: np.ndarray, season: int) -> np.ndarray:
    """[N]: whether the last year, or the last 26 weeks of daily data, is known and has no sale."""
    span = min(year(season), DORMANT_SEASONS * season)
    return (sales[:, -span:] == 0).sum(axis=1) == span
