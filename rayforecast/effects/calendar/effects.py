"""The effect of a class of periods, such as "the 1st of the month", where the evidence for one is strong.

A class has occurrences: each 1st of a month is one. An effect is the ratio of sales to expected sales. It is
believed only if it stands out from the scatter between occurrences, so it takes at least two that agree, and
one freak day is no effect. Effects are estimated for pools of series, coarse to fine, and last for each
series. Each pool corrects the ones before it, so a series' own record has the last word.

J is occurrences and C classes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayforecast.panel.roles import Roles

THRESHOLD = 12.0
"""The squared z-score under which there is no effect. At twice this, three quarters of it are kept."""
KNOWN_THRESHOLD = 4.0
LEAST_ERROR = 0.03
"""No occurrence is taken to be measured more exactly than this share."""
LEAST_EFFECT = 1e-4
FEW_CLASSES = 64
ORDINARY = 1.3
"""Classes within this factor of one are the ordinary periods, against which the others are measured."""
CLOSED, TRADING = 0.1, 0.25
"""A pool cannot give an effect under the first to a series whose own ratio is over the second."""
TINY = np.float32(1e-12)


@dataclass(frozen=True)
class Pool:
    """Series that are estimated together, such as those of each category."""

    node: np.ndarray
    """int [N]: which of the pool's nodes each series belongs to."""
    adder: sparse.csr_array
    """[nodes, N]: each series' weight in its node."""

    def sum(self, values: np.ndarray) -> np.ndarray:
        return (self.adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def make_pools(series: pa.Table, roles: Roles, level: np.ndarray) -> list[Pool]:
    """All series, each store, category and item. `level` [N] is mean sales: no large series rules a pool."""
    return pools_by(series, [*roles.keys, *roles.categories[:1], *roles.categories[-1:]], level)


def pools_by(series: pa.Table, columns: list[str], level: np.ndarray) -> list[Pool]:
    """All series, and then a pool for each column that groups them in another way; coarse to fine."""
    selling = level[level > 0]
    cap = np.quantile(selling, 0.75, method="lower") if len(selling) else 1
    weights = np.minimum(cap / np.maximum(level, TINY), 1).astype(np.float32)
    codes = (series[name].combine_chunks().dictionary_encode(null_encoding="encode") for name in columns)
    nodes = [np.zeros(len(level), np.int32), *(each.indices.to_numpy() for each in codes)]
    distinct = {node.tobytes(): node for node in nodes if node.max() + 1 < len(level)}
    return [
        Pool(node, sparse.csr_array((weights, (node, np.arange(len(node))))))
        for node in sorted(distinct.values(), key=np.max)
    ]


class Occurrences:
    """The latest occurrences of each class, among the first `end` periods."""

    def __init__(self, classes: np.ndarray, index: np.ndarray | None, end: int, most: int) -> None:
        """`classes` is int [U, periods]. `index` [N] is each series' row of it; None if U is 1."""
        self.classes, self.index, self.count = classes, index, int(classes.max(initial=0)) + 1
        rows, ages = np.nonzero(classes[:, :end][:, ::-1] >= 0)
        periods = end - 1 - ages
        keys = rows * self.count + classes[rows, periods]
        order = np.argsort(keys, kind="stable")
        keys, periods = keys[order], periods[order]
        ranks = np.arange(len(keys)) - np.searchsorted(keys, keys)
        keys, periods, ranks = (each[ranks < most] for each in (keys, periods, ranks))
        self.periods = np.full((len(classes), ranks.max(initial=0) + 1, self.count), -1, np.int32)
        self.periods[keys // self.count, ranks, keys % self.count] = periods

    def gather(self, values: np.ndarray) -> np.ndarray:
        """[N, J, C] from [N, end]; zero where a class has fewer occurrences."""
        if self.index is None:
            return values.take(self.periods[0], axis=1) * (self.periods[0] >= 0)
        periods = self.periods[self.index]
        found = np.take_along_axis(values, periods.reshape(len(values), -1), axis=1)
        return found.reshape(periods.shape) * (periods >= 0)

    def spread(self, effects: np.ndarray) -> np.ndarray:
        """[N, periods] from each class's effect [N, C]; one for periods of no class."""
        padded = np.pad(effects, ((0, 0), (0, 1)), constant_values=1)
        if self.index is None:
            return padded.take(self.classes[0], axis=1)
        return np.take_along_axis(padded, self.classes[self.index], axis=1)


def estimate(
    sold: np.ndarray,
    expected: np.ndarray,
    pools: list[Pool],
    noise: np.ndarray,
    once: bool = False,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """float32 [N, C] effects, from sales and expected sales [N, J, C].

    `noise` [N] is the least variance for each unit expected. With `once`, one occurrence is enough for a node
    whose other classes clearly repeat. `known` [N] marks the series that are known to have effects, which
    then need less evidence.
    """
    threshold = np.where(np.zeros(len(sold), bool) if known is None else known, KNOWN_THRESHOLD, THRESHOLD)
    own_sold, own_expected = sold.sum(axis=1), expected.sum(axis=1)
    effects, volume = np.ones_like(own_sold), own_expected.sum(axis=1)
    for pool in pools:
        members = own_expected * effects
        weights = pool.adder.sum(axis=0)
        least = pool.sum(weights * noise * volume) / (pool.sum(volume) + TINY)
        total = pool.sum(own_sold)
        scatter = _scatter(pool.sum(own_sold**2 / (members + TINY)), total, pool.sum(members))
        count = (pool.adder > 0) @ (members > 0).astype(np.float32)
        # An effect that only a few members show is theirs, and is left to a finer pool.
        least = np.maximum(least[:, None], scatter / np.maximum(count - 1, 1))
        found = _believed(
            pool.sum(sold),
            pool.sum(expected * effects[:, None]),
            least,
            pool.sum(threshold) / pool.sum(np.ones(len(sold))),
            once,
        )
        effects = np.maximum(effects * found[pool.node], LEAST_EFFECT)
    effects *= _believed(sold, expected * effects[:, None], noise[:, None], threshold, once)
    own = own_sold / (own_expected + TINY)
    return np.where(
        (effects < CLOSED) & (own > TRADING), np.minimum(own, 1), np.maximum(effects, LEAST_EFFECT)
    )


def against_ordinary(effects: np.ndarray, sold: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The effects as ratios to the ordinary classes, where they were ratios to the mean of all classes."""
    ordinary = (effects < ORDINARY) & (effects > 1 / ORDINARY)
    sold, expected = sold.sum(axis=1), expected.sum(axis=1)
    usual = (expected * ordinary).sum(axis=1)
    ratio = (sold * ordinary).sum(axis=1) / (usual + TINY)
    ratio = np.where(usual > 0.6 * expected.sum(axis=1), np.clip(ratio, 0.5, 2), 1)
    return np.where(effects == 1, effects, effects / ratio[:, None])


def _scatter(squares: np.ndarray, sold: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Pearson's chi-square of parts about their common ratio. `squares` is the sum of sold² / expected."""
    return np.maximum(squares * expected / (sold + TINY) - sold, 0)


def _believed(
    sold: np.ndarray, expected: np.ndarray, least: np.ndarray, threshold: np.ndarray, once: bool
) -> np.ndarray:
    """[nodes, C]: the ratios, shrunk towards one by their z-scores, in a quasi-Poisson model."""
    total, due = sold.sum(axis=1), expected.sum(axis=1) + TINY
    scatter = _scatter((np.square(sold) / (expected + TINY)).sum(axis=1), total, due)
    count = (expected > 0).sum(axis=1, dtype=np.float32)
    freedom = np.maximum(count - 1, 0) * (total > 0)
    dispersion = scatter / np.maximum(freedom, 1)
    usual = scatter.sum(axis=1, keepdims=True) / np.maximum(freedom.sum(axis=1, keepdims=True), 1)
    if dispersion.shape[1] <= FEW_CLASSES:
        # The edges of a season differ from year to year, and must not hide what lies between them.
        middle = dispersion.shape[1] - 1 - (freedom > 0).sum(axis=1, keepdims=True) // 2
        usual = np.minimum(
            usual, 4 * np.take_along_axis(np.sort(dispersion, axis=1), np.maximum(middle, 0), axis=1)
        )
    dispersion = np.maximum(np.maximum(dispersion, usual), least)
    # A cheap upper bound of the score leaves few classes to look at.
    nodes, classes = found = np.nonzero(
        2 * np.square(total - due) > threshold[:, None].astype(np.float32) * due * dispersion
    )
    effects, several = np.ones_like(total), (count > 1).sum(axis=1)
    total, due, count = total[found], due[found], np.maximum(count[found], 1)
    ratio = total / due
    deviance = 2 * (total * np.log(ratio + TINY) - total + due)
    scores = deviance / (dispersion[found] + LEAST_ERROR**2 * due / count)
    repeated = _repeated(sold[nodes, :, classes], expected[nodes, :, classes], ratio)
    if once:
        repeats = np.bincount(nodes, scores * (count > 1), len(several)) > THRESHOLD * np.maximum(several, 1)
        repeated = np.where(repeats[nodes] & (count == 1), ratio, repeated)
    kept = 1 - np.square(threshold[nodes] / np.maximum(scores, threshold[nodes]))
    effects[found] = np.where(repeated > 1, repeated**kept, 1 - kept * (1 - repeated))
    return effects


def _repeated(sold: np.ndarray, expected: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """`ratio`, cut to twice the effect that is left without its strongest occurrence. Arrays are [n, J]."""
    rising = ratio > 1
    strongest = ((sold - expected) * np.where(rising, 1, -1)[:, None]).argmax(axis=1)
    others = np.arange(sold.shape[1]) != strongest[:, None]
    due = (expected * others).sum(axis=1)
    rest = np.where(due > 0.05 * expected.sum(axis=1), (sold * others).sum(axis=1) / (due + TINY), 1)
    return np.where(rising, np.clip(ratio, 1, np.maximum(rest, 1) ** 2), np.clip(2 * rest - 1, ratio, 1))
