"""The sales index of each category: how busy each period is, for the same established series.

M is categories. Their sums add over shards, and a small category leans on the index of the whole chain.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from rayforecast.panel.grouping import Grouping
from rayforecast.panel.timeline import Timeline

CHAIN_PRIOR, CATEGORY_PRIOR = 2, 20
"""In series: how strongly the chain's index is drawn towards one, and a category's towards the chain's."""
PRIOR_UNITS = 10
"""What is added to that for counts, which are noisy when they are small."""
FLOOR = 0.02


def index_sums(
    sales: np.ndarray, exposure: np.ndarray, categories: Grouping, timeline: Timeline
) -> np.ndarray:
    """[M, 3, T]: the sales, what the series' average rates would give, and the number of series.

    `exposure` [N, T] is the effect of prices and promotions, and zero for a cell that does not count.
    """
    counted = exposure > 0
    values = np.where(counted, sales, 0)
    usual = exposure * (values.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-9))[:, None]
    weights = _typicality(values, usual, categories, timeline)
    return np.stack([categories.weighted_sum(part, weights) for part in (values, usual, counted)], axis=1)


def _typicality(
    values: np.ndarray, usual: np.ndarray, categories: Grouping, timeline: Timeline
) -> np.ndarray:
    """[N]: 1 for a series that moves with its category, and less for one with a course of its own.

    One item's Christmas peak says little of the next item, unless most of its category shares it.
    """
    week, weights = timeline.frequency.week, np.ones(len(values), np.float32)
    span = min(timeline.length, timeline.year) // week * week
    if not span:
        return weights
    ones = np.ones(week, np.float32)
    sold, usual = (part[:, -span:].reshape(len(part), -1, week) @ ones for part in (values, usual))
    for _ in range(3):
        index = categories.weighted_sum(sold, weights) / (categories.weighted_sum(usual, weights) + 1e-30)
        expected = usual * index[categories.of].astype(np.float64)
        misfit = np.square(sold - expected).sum(axis=1) / (np.square(expected).sum(axis=1) + 1e-30)
        if not misfit.any():
            break
        typical = 2 * np.median(misfit[misfit > 0])
        weights = typical / np.maximum(misfit, typical)
    return weights


def sales_index(sums: np.ndarray, chain: np.ndarray, timeline: Timeline, whole_numbers: bool) -> np.ndarray:
    """float32 [M, T + H], about one on average. `chain` [3, T] is the sum over all categories.

    Ahead, it has the recent level and weekdays, and moves as it did after the same time a year earlier.
    `timeline` ends at the origin.
    """
    length, year, week = timeline.length, timeline.year, timeline.frequency.week
    units = PRIOR_UNITS * whole_numbers
    past = _shrunk(sums, _shrunk(chain[None], 1.0, CHAIN_PRIOR, units / 10), CATEGORY_PRIOR, units)
    # A slow drift is mostly items ageing, which says nothing of the next launch.
    past /= _yearly_mean(past, year)
    steps, span = np.arange(timeline.horizon), min(timeline.frequency.recent, length) // week * week
    if not span:
        return np.ones((len(sums), length + timeline.horizon), np.float32)
    ahead = np.median(past[:, -span:].reshape(len(past), -1, week), axis=1)[:, steps % week]
    if length >= year + span:
        smooth = uniform_filter1d(past, week, mode="reflect")
        before = np.median(smooth[:, length - year - span : length - year], axis=1, keepdims=True)
        ahead *= smooth[:, length - year + steps % year] / before
    return np.concatenate([past, ahead], axis=1, dtype=np.float32)


def _shrunk(sums: np.ndarray, towards: np.ndarray | float, series: float, units: float) -> np.ndarray:
    sold, usual, counts = sums.transpose(1, 0, 2).astype(np.float64)
    prior = (series * usual.sum(axis=1) / np.maximum(counts.sum(axis=1), 1e-9))[:, None] + units + 1e-30
    return np.maximum((sold + prior * towards) / (usual + prior), FLOOR)


def _yearly_mean(values: np.ndarray, year: int) -> np.ndarray:
    """The mean over the year around each period, or over the nearest whole year."""
    length = values.shape[1]
    year = min(year, length)
    running = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    first = np.clip(np.arange(length) - year // 2, 0, length - year)
    return (running[:, first + year] - running[:, first]) / year
