"""A seasonal index for each series, built up from pools of series, coarse to fine.

Each node adds the share of its remaining pattern that has repeated from one season to the next. So a slow
seller takes its category's Christmas, and a large, steady series keeps its own.
"""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.expected import annual_level
from rayforecast.effects.calendar.pools import Pool
from rayforecast.panel.arrays import cycles, ratio
from rayforecast.panel.frequency import Frequency

PRIOR_CORRELATION, PRIOR_PAIRS = 0.3, 5
"""How alike two seasons are taken to be, and the pairs of periods that this counts as."""
POOL_PAIRS = 200
"""A node's own correlation counts as much as its pool's once it rests on this many pairs of periods."""
YEAR_FADE = 0.5
"""The weight of a season, against one a year later."""
PEAK_DEVIATIONS = 3
"""A departure of this many standard errors gets back half of what shrinkage took from it."""
LEAST_FACTOR = 0.05


def seasonal_index(
    sold: np.ndarray, exposure: np.ndarray, pools: list[Pool], frequency: Frequency, horizon: int
) -> np.ndarray:
    """[N, T + H]. It is 1 until a whole season has been seen."""
    end, season = sold.shape[1], frequency.season
    phases = (np.arange(end + horizon) - end) % season
    expected, index = (
        exposure * annual_level(sold, exposure, season),
        np.ones((len(sold), season), np.float32),
    )
    for pool in pools if end >= season else []:
        index *= _factors(sold, expected * index.take(phases[:end], axis=1), pool, season, frequency.year)
    return index.take(phases, axis=1)


def _factors(sold: np.ndarray, expected: np.ndarray, pool: Pool, season: int, year: int) -> np.ndarray:
    """[N, season], with phase 0 at the horizon's first period: what corrects `expected` [N, T]."""
    sold, expected = (cycles(pool.sum(each), season) for each in (sold, expected))
    seen = expected > 0
    excess = (sold - expected) * seen
    residuals = ratio(excess, np.sqrt(expected))
    correlation = _correlation(residuals, expected)[:, None]
    weights = (YEAR_FADE ** (np.arange(sold.shape[1])[::-1] * season / year)).astype(np.float32)
    count = weights @ seen
    # The Spearman-Brown formula: the share of a mean of `count` seasons that is signal.
    share = correlation * np.maximum(count, 1) / (1 + np.maximum(count - 1, 0) * correlation)
    # Black Friday is no chance, however noisy other weeks are: if it came every time, or seasons are alike.
    mean_peak = np.square(ratio(weights @ residuals, count)) * np.maximum(count, 1)
    alike = np.minimum(correlation / PRIOR_CORRELATION, 1) ** 2
    standing_out = alike * _beyond_chance(mean_peak, _robust_variance(residuals, seen))
    # Among periods that mostly sell nothing, a lone sale is no peak, and a faint likeness no season.
    busy = ((sold > 0) & seen).sum(axis=(1, 2)) > seen.sum(axis=(1, 2)) / 2
    share += (1 - share) * np.maximum(standing_out, _repeated(residuals, seen)) * busy[:, None]
    share *= busy[:, None] | (correlation > PRIOR_CORRELATION / 2)
    return np.maximum(1 + share * ratio(weights @ excess, weights @ expected), LEAST_FACTOR)[pool.node]


def _beyond_chance(squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[nodes, season], from 0 to 1."""
    squares = np.square(squares, dtype=np.float64)
    return ratio(squares, squares + np.square(PEAK_DEVIATIONS**2 * variance)[:, None])


def _repeated(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`_beyond_chance` of each phase's weakest occurrence, if it had several and all on one side."""
    least, most = (
        np.where(seen, residuals, np.inf).min(axis=1),
        np.where(seen, residuals, -np.inf).max(axis=1),
    )
    count, periods = seen.sum(axis=1), seen.sum(axis=(1, 2))
    weakest = np.where(count > 1, np.maximum(np.maximum(least, -most), 0), 0)
    variance = ratio(np.square(residuals).sum(axis=(1, 2)), periods)
    return _beyond_chance(np.square(weakest), variance)


def _robust_variance(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """[nodes], from the median square, which for a normal variable is 0.455 of the variance."""
    squares = np.sort(np.where(seen, np.square(residuals), np.inf).reshape(len(seen), -1), axis=1)
    median = squares[np.arange(len(seen)), seen.sum(axis=(1, 2)) // 2]
    return np.where(np.isfinite(median), median, 0).astype(np.float64) / 0.455


def _correlation(residuals: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """[nodes]: that of Pearson residuals one season apart, drawn towards the pool's."""
    seen = expected > 0
    both = seen[:, 1:] & seen[:, :-1]
    later, earlier, pairs = residuals[:, 1:] * both, residuals[:, :-1] * both, both.sum(axis=(1, 2))
    own = ratio(2 * (later * earlier).sum(axis=(1, 2)), (later**2 + earlier**2).sum(axis=(1, 2)))
    weights = pairs * np.sqrt(ratio(expected.sum(axis=(1, 2)), seen.sum(axis=(1, 2))))
    typical = own @ weights / max(weights.sum(), 1e-30)
    # Less a standard error, so that noise alone seldom makes a season.
    typical -= 1 / np.sqrt(pairs.sum() + PRIOR_PAIRS)
    typical = (pairs.sum() * typical + PRIOR_PAIRS * PRIOR_CORRELATION) / (pairs.sum() + PRIOR_PAIRS)
    return np.clip((pairs * own + POOL_PAIRS * typical) / (pairs + POOL_PAIRS), 0, 0.97).astype(np.float32)
