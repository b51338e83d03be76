"""How a series' level has lastingly changed: the first periods of a launch, a step, growth or fading.

The log sales of the latest blocks (weeks, for daily sales) are either noise about a wandering level, or that
plus one change, which began at any block. Every such account is weighed by its marginal likelihood, and the
path is their posterior mean. So a level that merely wanders is left to the models.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rayforecast.effects.calendar.credibility import belief, credible
from rayforecast.effects.calendar.expected import block_sums, by_period, running_median
from rayforecast.effects.calendar.pools import Pool
from rayforecast.panel.arrays import TINY, filled
from rayforecast.panel.timeline import Timeline

PARTS = ("rise", "fall", "trend", "ended")
SHORTEST = 3
"""The blocks that a step must have lasted. Anything shorter is a one-off."""
YOUNG = 9
"""A step within this many blocks may still turn out to have been a long promotion or a stock-out."""
WANDERING = (0.02, 0.2, 2.0)
"""The variances of the level's random step in a block, against that of the noise."""
CHANGE_ODDS = 0.07
"""The prior odds that a series has changed at all."""
CHANGE_SIZE = 49
"""Zellner's g: a change is expected to be seven times its own standard error."""
MOST_GROWTH = 2
"""Growth cannot compound for long, so a trend takes a forecast to at most this many times its level."""


def launch_curve(sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, timeline: Timeline) -> np.ndarray:
    """[N, T + H]: how a launch's first blocks differ from its later ones, as the shard's launches show."""
    size, end, ages = timeline.frequency.week, timeline.length, SHORTEST
    first = (exposure > 0).argmax(axis=1)
    launched, found = np.flatnonzero(first >= size), np.ones((len(sold), end + timeline.horizon), np.float32)
    grown = launched[first[launched] + 2 * ages * size <= end]
    if len(grown) < 2:
        return found
    periods = first[grown, None] + np.arange(2 * ages * size)
    sums, due = (block_sums(each[grown[:, None], periods], size) for each in (sold, exposure))
    level = sums[:, ages:].sum(axis=1, keepdims=True) / (due[:, ages:].sum(axis=1, keepdims=True) + TINY)
    # Each launch is one occurrence, in units of its own noise.
    sums, due = (each[None, :, :ages] * (level > 0) / noise[grown, None] for each in (sums, due * level))
    curve = np.append(credible(sums, due, np.ones(1))[0], np.float32(1))
    found[launched] = curve[np.clip((np.arange(found.shape[1]) - first[launched, None]) // size, 0, ages)]
    return found


def level_changes(
    sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, pools: list[Pool], timeline: Timeline
) -> dict[str, np.ndarray]:
    """Multipliers [N, T + H] for each of `PARTS`, which are 1 at the origin."""
    size, end = timeline.frequency.week, timeline.length
    sold, exposure = (block_sums(each, size) for each in (sold, exposure))
    count, ahead = sold.shape[1], -(-timeline.horizon // size)
    span = min(max(timeline.year // size, 36), count)
    paths = np.zeros((len(PARTS) - 1, len(sold), span + ahead), np.float32)
    if span > 2 * SHORTEST:
        own, due = sold[:, -span:], exposure[:, -span:]
        for pool in pools:
            expected = due * np.exp(paths.sum(axis=0)[:, :span])
            expected *= own.sum(axis=1, keepdims=True) / (expected.sum(axis=1, keepdims=True) + TINY)
            shared = pool.sum(noise * own.sum(axis=1)) / (pool.sum(own.sum(axis=1)) + TINY)
            found = _paths(pool.sum(own), pool.sum(expected), shared, ahead)[:, pool.node]
            paths += found * _following(own, expected, noise, found.sum(axis=0)[:, :span])
        paths += _paths(own, due * np.exp(paths.sum(axis=0)[:, :span]), noise, ahead)
    np.minimum(paths[..., span:], np.log(MOST_GROWTH), out=paths[..., span:])
    paths = np.pad(paths, ((0, 0), (0, 0), (count - span, 0)), mode="edge")
    paths = np.pad(paths, ((0, 1), (0, 0), (0, 0)))
    logs, known = _log_rates(sold, exposure, noise)
    if count > YOUNG:
        # A step that has ended earns its weight apart from those that still last.
        undone = _undone(
            paths[..., :count],
            logs,
            known,
            noise[:, None] / (sold[:, -YOUNG:].mean(axis=1, keepdims=True) + TINY),
        )
        steps = paths[:2, :, : count - 1].sum(axis=0)
        paths[-1, :, : count - 1] = undone * (steps - steps[:, count - YOUNG, None])
        paths[:2] *= 1 - undone
    # After a restock, the months before the stock-out were as good as today, and must not be scaled up.
    whole, seen = paths.sum(axis=0)[:, :count], running_median(logs, 2)
    seen -= np.median((logs - whole)[:, -SHORTEST:], axis=1, keepdims=True)
    slack = 2 * _step_size(logs, known)
    held = np.clip(whole, np.minimum(seen - slack, 0), np.maximum(seen + slack, 0))
    paths[..., :count] *= np.abs(held) / (np.abs(whole) + TINY)
    return {
        name: np.hstack(
            [by_period(path[:, :count], size, end), path[:, count:].repeat(size, 1)[:, : timeline.horizon]]
        )
        for name, path in zip(PARTS, np.exp(paths), strict=True)
    }


def _undone(paths: np.ndarray, logs: np.ndarray, known: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[N, 1]: the belief that a young step has ended, since the last block is back at the level before it.

    Weeks of 10, 10, 50, 55, 50 and 10 are a surge that is over, and not a new level with one poor week.
    `variance` [N, 1] is that of a block's log by chance: an empty week says little of a slow seller.
    """
    before, left = paths[:2, :, -YOUNG, None].sum(axis=0), logs - paths.sum(axis=0)
    last = left[:, -1:] - np.median(left[:, -1 - SHORTEST : -1], axis=1, keepdims=True)
    back = np.maximum(last * np.sign(before), 0) * known[:, -1:]
    return belief(
        back, np.maximum(np.abs(before) / 2, 2 * np.maximum(_step_size(logs, known), np.sqrt(variance)))
    )


def _following(sold: np.ndarray, expected: np.ndarray, noise: np.ndarray, path: np.ndarray) -> np.ndarray:
    """[N, 1]: the chance that each series changed with its node, at even odds before its sales are seen."""
    moved = expected * np.exp(path)
    moved *= expected.sum(axis=1, keepdims=True) / (moved.sum(axis=1, keepdims=True) + TINY)
    support = (sold * np.log((moved + TINY) / (expected + TINY))).sum(axis=1) / noise
    return (0.5 + 0.5 * np.tanh(support / 2))[:, None]


def _log_rates(sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With gaps filled; and which blocks are known. One unit of noise is added, so that zero has a log."""
    usual = exposure.sum(axis=1, keepdims=True) / ((exposure > 0).sum(axis=1, keepdims=True) + TINY)
    known, level = (
        exposure > 0.25 * usual,
        sold.sum(1, keepdims=True) / (exposure.sum(1, keepdims=True) + TINY),
    )
    floor = np.minimum(noise[:, None] / (usual + TINY), level) / 2 + 0.01 * level + TINY
    return filled(np.log(sold / (exposure + TINY) + floor).astype(np.float32), known), known


def _step_size(logs: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[N, 1]: the usual change from one block to the next. The mean of roots is little moved by a few."""
    roots = np.sqrt(np.abs(np.diff(logs, axis=1))).sum(axis=1, keepdims=True)
    return 1.5 * np.square(roots / np.maximum(known.sum(axis=1, keepdims=True) - 1, 1), dtype=np.float32)


def _paths(sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, ahead: int) -> np.ndarray:
    """[parts, N, blocks + ahead]: the posterior mean change of the log level, against the last block."""
    (logs, known), span = _log_rates(sold, exposure, noise), sold.shape[1]
    middle, reach = running_median(logs, SHORTEST - 1), 2.5 * _step_size(logs, known)
    apart = (logs - middle) * (1 - belief(np.abs(logs - middle), 1.5 * reach))
    logs = (middle + apart).astype(np.float64)
    logs -= logs.mean(axis=1, keepdims=True)
    count, shrink = known.sum(axis=1, keepdims=True), CHANGE_SIZE / (1 + CHANGE_SIZE)
    shapes, lengths, steps, accounts = _accounts(span, ahead)
    # A change must have been seen for long enough, and a step needs a level before it. An old step is
    # left to the models.
    later = known[:, ::-1].cumsum(axis=1)[:, lengths - 1]
    stepped = (later >= SHORTEST) & (count - later >= SHORTEST) & (2 * lengths <= span + 2 * SHORTEST)
    possible = np.where(steps, stepped, later > 2 * SHORTEST)
    prior = np.where(possible, np.log(CHANGE_ODDS / len(shapes)) - np.log1p(CHANGE_SIZE) / 2, -np.inf)
    beliefs, sizes = [], []
    for precision, volume in accounts:
        weighted, past = logs @ precision, shapes[:, :span]
        squares = (weighted * logs).sum(axis=1, keepdims=True) + 1e-4 * count + 1e-9
        products = weighted @ past.T
        size = shrink * products / np.einsum("ht,ts,hs->h", past, precision, past, optimize=True)
        left = np.hstack([squares - size * products, squares])
        beliefs.append(
            np.pad(prior, ((0, 0), (0, 1))) - (count - 1) / 2 * (np.log(left) + volume / (span - 1))
        )
        sizes.append(size)
    chances = np.exp(np.stack(beliefs) - np.max(beliefs, axis=(0, 2))[:, None])
    means = (chances[..., :-1] * np.stack(sizes)).sum(axis=0) / chances.sum(axis=(0, 2))[:, None]
    parts = np.maximum(means, 0) * steps, np.minimum(means, 0) * steps, means * ~steps
    return np.stack(parts).astype(np.float32) @ (shapes - shapes[:, span - 1 : span]).astype(np.float32)


@cache
def _accounts(
    span: int, ahead: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[tuple[np.ndarray, float]]]:
    """The shapes of change, their lengths, which are steps, and each wandering's precision and log volume."""
    lengths, blocks = np.arange(SHORTEST, span + 1)[:, None], np.arange(span + ahead)
    age, beyond = np.clip(blocks - (span - lengths) + 1, 0, lengths), np.maximum(blocks - span + 1, 0)
    # A trend, steady or gathering pace, goes on for about twice as long again as it has lasted.
    onwards = 2 * lengths * -np.expm1(-beyond / (2 * lengths))
    shapes = [(age > 0)[:-1], age + onwards, (age + onwards) ** 2]
    accounts = []
    for wandering in WANDERING:
        covariance = np.eye(span) + wandering * np.minimum.outer(blocks[:span], blocks[:span])
        precision = np.linalg.inv(covariance)
        mean = precision.sum(axis=0)
        volume = np.linalg.slogdet(covariance)[1] + np.log(mean.sum())
        accounts.append((precision - np.outer(mean, mean) / mean.sum(), volume))
    every = np.concatenate([lengths[:-1, 0], lengths[:, 0], lengths[:, 0]])
    return np.vstack(shapes).astype(np.float64), every, np.arange(len(every)) < len(lengths) - 1, accounts
