"""What a series would be expected to sell, without the effects that are being looked for.

Expected sales are a level times an *exposure*: a multiplier for the weekday and the known columns, which is
zero where sales are unknown. A promotion that fell in the same week of two years is then no yearly peak.
"""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.effects import TINY
from rayforecast.panel.arrays import arcsinh
from rayforecast.panel.panel import Covariate
from rayforecast.panel.timeline import Timeline

SAMPLE_SERIES = 128
MAX_LOG_EFFECT = 2.0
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
    return blocks.repeat(size, axis=1)[:, -periods:]


def local_level(sold: np.ndarray, exposure: np.ndarray, size: int) -> np.ndarray:
    """[N, T]: sales for each unit of exposure, over the blocks around each period."""
    sums = [block_sums(each, size) for each in (sold, exposure)]
    blocks = np.arange(sums[0].shape[1])
    # The far blocks keep a little weight, so that a long closure still has a level.
    kernel = (np.exp(-np.abs(blocks[:, None] - blocks) / LOCAL_BLOCKS) + 1e-6).astype(np.float32)
    return by_period(sums[0] @ kernel / (sums[1] @ kernel + TINY), size, sold.shape[1])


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


def column_effects(
    columns: list[Covariate], sold: np.ndarray, exposure: np.ndarray, timeline: Timeline
) -> np.ndarray | float:
    """[N, T + H]: the joint effect of numeric columns, from one log-linear regression for the shard."""
    selling = np.flatnonzero(sold.any(axis=1))
    if not columns or not len(selling):
        return 1.0
    rows, end = selling[:: -(-len(selling) // SAMPLE_SERIES)], timeline.length
    moves = [departures(column.values, end) for column in columns]
    sample = np.stack([move[column.index[rows], :end] for move, column in zip(moves, columns, strict=True)])
    scaled = sold[rows] / sold[rows].mean(axis=1, keepdims=True)
    slopes, size = np.zeros(len(columns)), timeline.frequency.week
    flat = sample.reshape(len(columns), -1)
    penalty = 10 * np.diag(np.square(flat).mean(axis=1) + 1e-9)
    for _ in range(5):
        lifted = exposure[rows] * np.exp(
            np.clip(np.tensordot(slopes, sample, 1), -MAX_LOG_EFFECT, MAX_LOG_EFFECT)
        )
        fitted = (lifted * local_level(scaled, lifted, size)).ravel()
        slopes += np.linalg.solve(
            (flat * fitted) @ flat.T + penalty, flat @ (scaled.ravel() - fitted) - penalty @ slopes
        )
    logs = sum(
        (np.float32(b) * move)[column.index] for b, move, column in zip(slopes, moves, columns, strict=True)
    )
    return np.exp(np.clip(logs, -MAX_LOG_EFFECT, MAX_LOG_EFFECT))


def departures(values: np.ndarray, end: int) -> np.ndarray:
    """Each row less its mean so far; in logs if it is a price or the like, and zero where missing."""
    warped = arcsinh(values) if (values <= 0).any() else np.log(values)
    missing = np.isnan(warped)
    warped[missing] = 0
    count = np.maximum((~missing[:, :end]).sum(axis=1, keepdims=True, dtype=np.float32), 1)
    return (warped - warped[:, :end].sum(axis=1, keepdims=True) / count) * ~missing
