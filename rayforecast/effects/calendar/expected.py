"""What a series would be expected to sell, without the effects that are being looked for.

Expected sales are a level times an *exposure*: a multiplier for the weekday and the known columns, which is
zero where sales are unknown. A promotion that fell in the same week of two years is then no yearly peak.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter

from rayforecast.panel.arrays import TINY
from rayforecast.panel.timeline import Timeline

LOCAL_BLOCKS = 2.5
"""The local level's weights fall by a factor of e over this many blocks."""


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    """[N, blocks] from [N, T]: the sums of blocks of `size` periods. The last ends with the last period."""
    if size == 1:
        return values
    first = values.shape[1] % size
    whole = values[:, first:].reshape(len(values), -1, size) @ np.ones(size, np.float32)
    return np.column_stack([values[:, :first].sum(axis=1), whole]) if first else whole


def by_period(blocks: np.ndarray, size: int, periods: int) -> np.ndarray:
    return blocks[:, -periods // size :].repeat(size, axis=1)[:, -periods:]


def local_level(
    sold: np.ndarray, exposure: np.ndarray, size: int, prior: np.ndarray | float = 1e-4
) -> np.ndarray:
    """[N, T]: sales for each unit of exposure, over the blocks around each period.

    The series' overall level counts as `prior` [N, 1] of exposure, so a long closure still has a level.
    """
    sums = [block_sums(each, size) for each in (sold, exposure)]
    blocks = np.arange(sums[0].shape[1])
    distance = np.abs(blocks[:, None] - blocks) / LOCAL_BLOCKS
    kernel = (np.exp(-np.minimum(distance, 20)) * (distance < 20)).astype(np.float32)
    overall = sums[0].sum(axis=1, keepdims=True) / (sums[1].sum(axis=1, keepdims=True) + TINY)
    return by_period((sums[0] @ kernel + prior * overall) / (sums[1] @ kernel + prior), size, sold.shape[1])


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    """Over `reach` columns to each side. Near an end, the window stays inside."""
    width = 2 * min(reach, (values.shape[1] - 1) // 2) + 1
    # One long row takes scipy's quick path.
    found = median_filter(values.ravel(), width, mode="nearest").reshape(values.shape)
    return found[:, np.clip(np.arange(values.shape[1]), width // 2, values.shape[1] - 1 - width // 2)]


def dispersion(sold: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """[N]: the variance for each unit expected. A few sales show little of it, so it is then raised."""
    found = np.square(sold - expected).sum(axis=1) / (expected.sum(axis=1) + TINY)
    return found * (1 + 6 / np.maximum((sold > 0).sum(axis=1, dtype=np.float32), 1)) + TINY


def annual_level(sold: np.ndarray, exposure: np.ndarray, year: int) -> np.ndarray:
    """Likewise over the `year` columns around each, moved inside the series' own history at its ends."""
    count = sold.shape[1]
    first = (exposure > 0).argmax(axis=1)[:, None]
    starts = np.maximum(np.minimum(np.maximum(np.arange(count) - year // 2, first), count - year), 0)
    ends = np.minimum(starts + year, count)
    sums = []
    for values in (sold, exposure):
        running = np.pad(values.cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0)))
        sums.append(np.take_along_axis(running, ends, 1) - np.take_along_axis(running, starts, 1))
    return (sums[0] / (sums[1] + TINY)).astype(np.float32)


def weekday_shares(sold: np.ndarray, seen: np.ndarray, timeline: Timeline) -> np.ndarray:
    """[N, T + H]: each weekday's sales against the series' mean, with recent weeks counting most."""
    periods, cycle = np.arange(timeline.length + timeline.horizon), timeline.frequency.week
    if cycle == 1:
        return np.ones((len(sold), len(periods)), np.float32)
    past = periods[: timeline.length]
    recency = 0.5 ** (past[::-1] / timeline.year)
    weights = ((past[:, None] % cycle == np.arange(cycle)) * recency[:, None]).astype(np.float32)
    sums, counts = sold @ weights, seen @ weights
    mean = sums.sum(axis=1, keepdims=True) / (counts.sum(axis=1, keepdims=True) + TINY) + TINY
    shares = (sums / mean + 0.5) / (counts + 0.5)
    # A weekday on which a busy series has never sold is one on which it is shut.
    shares[(sums == 0) & ((sold > 0).sum(axis=1, keepdims=True) >= 5 * cycle)] = 0
    return shares.take(periods % cycle, axis=1)
