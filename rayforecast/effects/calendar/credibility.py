"""The estimator of an effect that recurs, such as that of the 1st of the month or of the week before Easter.

A *class* of periods has *occurrences*: each 1st of a month is one. Its effect is the ratio of sales to
expected sales, times a credibility from 0 to 1, which has two sources. Small effects are believed as far as
all the classes repeat from one occurrence to the next. A large one is believed if it stands out from the
scatter between its own occurrences. Both are smooth in the sales, so a little more evidence flips nothing.

Pools are estimated from coarse to fine, and each corrects the ones before it. J is occurrences, C classes.
"""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.pools import Pool
from rayforecast.panel.arrays import TINY

CONVINCING = 14.0
"""The squared z-score that is half believed. Hundreds of classes are tried, so chance often reaches 9."""
LEAST_ERROR = 0.03
"""No occurrence is taken to be measured more exactly than this share."""
EFFECT_VARIATION = 0.3
"""By this share of its size, a real effect differs from one occurrence to the next."""
POOL_PAIRS = 100
"""A node's own correlation counts as much as its pool's once it rests on this many pairs of occurrences."""
LEAST_EFFECT = 1e-3


def belief(evidence: np.ndarray, half: np.ndarray | float = CONVINCING) -> np.ndarray:
    """Rises smoothly from 0 to 1. It is 6% at half of `half`, and 94% at twice it."""
    odds = np.minimum(evidence / (half + TINY), 1e4)
    odds *= odds
    odds *= odds * (odds > 1e-8)  # Arithmetic on numbers near the least float32 is many times slower.
    odds /= 1 + odds
    return odds


def or_nothing(change: np.ndarray) -> np.ndarray:
    """Nothing under half a hundredth, so that zeros stay zeros and whole numbers whole."""
    return np.sign(change) * np.minimum(np.abs(change), np.maximum(2 * np.abs(change) - np.float32(0.01), 0))


def deviance(sold: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Poisson's. Over a dispersion, it is a squared z-score."""
    return 2 * np.maximum(sold * np.log((sold + TINY) / (expected + TINY)) - sold + expected, 0)


def estimate(
    sold: np.ndarray, expected: np.ndarray, pools: list[Pool], noise: np.ndarray, overlap: int = 1
) -> np.ndarray:
    """float32 [N, C] effects, from sales and expected sales [N, J, C], which are 0 for no occurrence.

    `noise` [N] is the variance for each unit expected. `overlap` classes in a row share their periods.
    With an `overlap` of 0, only large effects are looked for.
    """
    own_sold, own_expected = sold.sum(axis=1), expected.sum(axis=1)
    effects, volume = np.ones_like(own_sold), own_expected.sum(axis=1)
    for pool in pools:
        members, total = own_expected * effects, pool.sum(own_sold)
        least = pool.sum(pool.adder.sum(axis=0) * noise * volume) / (pool.sum(volume) + TINY)
        # An effect that only a few members show is theirs, and is left to a finer pool.
        apart = pool.sum(own_sold**2 / (members + TINY)) * pool.sum(members) / (total + TINY) - total
        apart /= np.maximum((pool.adder > 0) @ (members > 0).astype(np.float32) - 1, 1)
        found = credible(pool.sum(sold), pool.sum(expected * effects[:, None]), least, apart, overlap)
        effects = np.maximum(effects * found[pool.node], LEAST_EFFECT)
    effects *= credible(sold, expected * effects[:, None], noise, 0, overlap)
    return np.maximum(effects, LEAST_EFFECT)


def credible(
    sold: np.ndarray, expected: np.ndarray, noise: np.ndarray, apart: np.ndarray | int = 0, overlap: int = 1
) -> np.ndarray:
    """[nodes, C]. `apart` is the dispersion between the members of each node."""
    seen = expected > 0
    count, total, due = seen.sum(axis=1, dtype=np.float32), sold.sum(axis=1), expected.sum(axis=1) + TINY
    plain, freedom = total / due, np.maximum(count - 1, 0)
    scatter = (np.square(sold) / (expected + TINY)).sum(axis=1) - plain * total
    scatter = np.maximum(scatter, 0) / np.maximum(plain, 1)
    least = np.maximum(noise[:, None], LEAST_ERROR**2 * due / np.maximum(count, 1)).astype(np.float32)
    usual = np.maximum(least, _typical(scatter, freedom))
    large, ratio, floor = np.zeros_like(plain), plain.copy(), np.maximum(usual, apart)
    # The other classes would get a belief of under 1%.
    nodes, classes = cells = np.nonzero(deviance(total, due) > CONVINCING / 3.5 * floor)
    large[cells], ratio[cells] = _standing_out(
        sold[nodes, :, classes], expected[nodes, :, classes], usual[cells], floor[cells]
    )
    if not overlap:
        return _partly(ratio, large * (count > 1))
    errors = np.clip((sold - expected) / np.sqrt(expected * usual[:, None] + TINY), -3, 3)
    errors -= seen * (errors.sum(axis=(1, 2)) / np.maximum(count.sum(axis=1), 1))[:, None, None]
    sums = errors.sum(axis=1), np.square(errors).sum(axis=1), count
    # A class that was seen once is believed as far as the node's other classes have repeated.
    large *= np.where(count > 1, 1, belief(_correlation(*sums, 1, overlap), 0.1))
    alike = _correlation(*sums, 1 - large, overlap)
    # The Spearman-Brown formula, lessened where the class's occurrences or members disagree unusually.
    signal = alike * count * usual
    small = signal / (signal + (1 - alike) * np.maximum(scatter / np.maximum(freedom, 1), floor) + TINY)
    return _partly(ratio, large) + (1 - large) * small * (plain - 1)


def _partly(ratio: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A rise is shrunk in logs, so that three lone sales do not make a slow seller's peak."""
    return np.where(ratio > 1, np.maximum(ratio, 1) ** share, 1 + share * (ratio - 1))


def _standing_out(
    sold: np.ndarray, expected: np.ndarray, noise: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The belief in a large effect, and its size, from occurrences [n, J].

    Those far from the median count little. Of two middle ones, that nearer to no effect leads.
    """
    seen, due = expected > 0, expected.sum(axis=1)
    ordered, count = np.sort(np.where(seen, sold / (expected + TINY), np.inf), axis=1), seen.sum(axis=1)
    low, high = (ordered[np.arange(len(due)), np.maximum(count - side, 0) // 2] for side in (1, 0))
    middle = np.where(count > 0, np.clip(np.float32(1), low, high), np.float32(1))[:, None]
    varying = np.square(EFFECT_VARIATION * (middle - 1)) / np.maximum(middle, 1) * expected
    distance = 4 * np.square(np.sqrt(sold) - np.sqrt(middle * expected)) / (noise[:, None] + varying + TINY)
    weights = 1 - belief(distance) + 1e-6
    ratio = (weights * sold).sum(axis=1) / ((weights * expected).sum(axis=1) + TINY)
    scatter = np.square(sold - ratio[:, None] * expected) / (expected * np.maximum(ratio, 1)[:, None] + TINY)
    # Among several occurrences one odd one is forgiven, such as a Christmas that was out of stock.
    odd = scatter.max(axis=1, initial=0) * np.clip((count - 2) / 2, 0, 1)
    own = (scatter.sum(axis=1) - odd) / np.maximum(count - 1, 1)
    return belief(deviance(ratio * due, due) / (np.maximum(own, least) + TINY)), ratio


def _typical(scatter: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """[nodes, 1]: the dispersion of most classes. The edges of a season must not hide what lies between."""
    total = np.maximum(freedom.sum(axis=1, keepdims=True), 1)
    root = np.sqrt(scatter * freedom).sum(axis=1, keepdims=True) / total
    return np.minimum(scatter.sum(axis=1, keepdims=True) / total, 2 * np.square(root))


def _correlation(
    sums: np.ndarray, squares: np.ndarray, count: np.ndarray, say: np.ndarray | int, overlap: int
) -> np.ndarray:
    """[nodes, 1]: of a class's errors, drawn towards the pool's, and less two standard errors."""
    products = (say * (np.square(sums) - squares)).sum(axis=1)
    own = products / ((say * squares * np.maximum(count - 1, 0)).sum(axis=1) + TINY)
    pairs = (say * count * (count - 1) / 2).sum(axis=1) / overlap
    share = pairs / (pairs + POOL_PAIRS)
    pooled = own @ pairs / (pairs.sum() + TINY)
    error = np.sqrt(share**2 / (pairs + 1) + (1 - share) ** 2 / (pairs.sum() + 1))
    return np.clip(pooled + share * (own - pooled) - 2 * error, 0, 0.97)[:, None].astype(np.float32)
