"""Makes a mean and its quantiles describe one distribution.

Means and quantiles are each blended for their own loss, and only means are reconciled, so the two can drift
apart. The mean is kept, since the levels add up. Where the quantiles imply another mean, neither is certain,
so they are stretched towards it and not merely moved.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import ratio

SWANSON = {0.1: 0.3, 0.5: 0.4, 0.9: 0.3}
"""The weights of three quantiles that give the mean of any moderately skewed distribution."""
TAILS = 0.2
"""By this share of the band from p10 to p90, the tails can move the mean from there."""
FIRST_PERIOD = 0.5
"""A level that rests on one period is uncertain by this share. With n periods, by 1 / n of that."""


def with_its_mean(forecast: Forecast, levels: Sequence[float]) -> Forecast:
    """`levels` include those of `SWANSON`. The quantiles come back in order."""
    mean, quantiles = forecast
    low, middle, high = np.sort([quantiles[..., levels.index(level)] for level in SWANSON], axis=0)
    gap = mean - sum(
        weight * each for weight, each in zip(SWANSON.values(), (low, middle, high), strict=True)
    )
    # Where selling nothing is likely, a rare large order can carry the mean, even past p90.
    rare = mean * (1 - ratio(low, middle)) ** 4
    up, down = np.maximum(gap - TAILS * (high - low) - rare, 0), np.minimum(gap + TAILS * (high - low), 0)
    side = np.clip(ndtri(levels) / ndtri(0.9), -1, 1).astype(np.float32)
    moved = quantiles + up[..., None] * (1 + side) + down[..., None] * (1 - side)
    return Forecast(mean, np.maximum(moved, 0))


def read_at(forecast: Forecast, levels: Sequence[float], wanted: Sequence[float]) -> np.ndarray:
    """[N, H, wanted]: the quantiles at any levels, from those at `levels`, which must be in order.

    The root of a quantile is taken to be straight in the normal score, as it nearly is for a gamma or Poisson
    distribution. So p95 continues the line from p50 to p90.
    """
    mean, quantiles = forecast
    scores, found = ndtri(levels), []
    for level in wanted:
        if level in levels:
            found.append(quantiles[..., levels.index(level)])
            continue
        score = ndtri(level)
        low = int(np.clip(np.searchsorted(scores, score) - 1, 0, len(levels) - 2))
        # Beyond the ends the line starts at the median: two close quantiles would give it a wild slope.
        ends = (0, levels.index(0.5)) if score < scores[0] else (low, low + 1)
        ends = (levels.index(0.5), -1) if score > scores[-1] else ends
        first, last = (np.sqrt(quantiles[..., end]) for end in ends)
        share = np.float32((score - scores[ends[0]]) / (scores[ends[1]] - scores[ends[0]]))
        value = np.square(np.maximum(first + share * (last - first), 0))
        if score > scores[-1]:
            # Of a mean that the highest quantile does not reach, the rest lies in an exponential tail.
            beyond = np.maximum(mean - quantiles[..., -1], 0) / np.float32(1 - levels[-1])
            value = np.maximum(value, beyond * np.float32(np.log((1 - levels[-1]) / (1 - level))))
        found.append(value)
    return np.stack(found, axis=-1)


def widen_short(forecast: Forecast, periods: np.ndarray, levels: Sequence[float]) -> None:
    """Widen in place the bands that are narrower than each series' known `periods` [N] can justify."""
    rows = np.flatnonzero((periods > 0) & (periods < 50 * FIRST_PERIOD))
    quantiles, scores = forecast.quantiles[rows], ndtri(levels).astype(np.float32)
    least = quantiles[..., levels.index(0.5), None] * np.exp(
        scores * FIRST_PERIOD / periods[rows, None, None]
    )
    forecast.quantiles[rows] = np.where(
        scores < 0, np.minimum(quantiles, least), np.maximum(quantiles, least)
    )
