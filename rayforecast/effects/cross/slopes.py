"""Fits the slopes of the cross effects together, and weighs each by what it does for weeks held out.

The regression is that of the prices. Its first column is an item's own pull, so that rivals that are promoted
with it, or in turn with it, get neither credit nor blame for its own offers. K is the columns after that one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rayforecast.effects.calendar.credibility import belief, or_nothing
from rayforecast.effects.calendar.trial import gain_and_cost
from rayforecast.effects.prices.regression import Prior, pooled_slopes
from rayforecast.panel.arrays import TINY, ratio
from rayforecast.panel.grouping import sum_rows

DEVIATIONS = {"all": 0.5, "category": 0.15, "item": 0.15}
"""How far each pool's slope is expected to lie from that of the pool above. At -1, rivals lose the gain."""
PARTNER_DEVIATION = 0.5
LIMITS = {"shelf": (-1, 0), "brand": (-1, 0.5), "opening": (0, 0.5), "dip": (-1, 0), "partner": (-2, 2)}
"""The slopes that make sense, by kind of column. Neither a shelf nor the next week loses more than an offer
gains. Offers that seem to lift a whole shelf fell in its season, but an advertisement can lift a brand."""
FOLDS = 3
PROVEN = 9.0
"""The squared z-score of a held-out gain that is half believed. Only a few effects are tried."""


def expected_sales(sales: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Each block's sales, shared among its known weeks as `logs` say. Both are [N, blocks, weeks]."""
    shares = np.exp(logs.clip(-10, 10)) * ~np.isnan(sales)
    return shares * ratio(np.nansum(sales, axis=2, keepdims=True), shares.sum(axis=2, keepdims=True))


def standard_errors(sales: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """What an item's own pull leaves unexplained: in standard deviations up to 3, and 0 where unknown."""
    expected = expected_sales(sales, pull)
    errors, seen = np.sqrt(np.fmax(sales, 0)) - np.sqrt(expected), expected > 0
    errors -= seen * ratio(errors.sum(axis=2, keepdims=True), seen.sum(axis=2, keepdims=True))
    variance = ratio(np.square(errors).sum(axis=(1, 2)), seen.sum(axis=(1, 2)))
    return (errors / np.sqrt(variance + 1e-8)[:, None, None]).clip(-3, 3)


def copies_of(errors: np.ndarray, item: np.ndarray) -> np.ndarray:
    """[items]: how many series in effect share an error. One advertisement moves an item in every store."""
    together = np.square(sum_rows(errors, item, item.max() + 1)).sum(axis=(1, 2))
    return np.maximum(together / (np.bincount(item, np.square(errors).sum(axis=(1, 2))) + TINY), 1)


@dataclass(frozen=True)
class CrossRegression:
    sales: np.ndarray
    """[N, blocks, weeks]."""
    columns: np.ndarray
    """[N, 1 + K, blocks, weeks]."""
    kinds: np.ndarray
    """[K]: keys of `LIMITS`. A partner is another item for each item, so those slopes are not pooled."""
    pools: dict[str, np.ndarray]
    copies: np.ndarray
    """[N]."""

    def slopes(self, blocks: np.ndarray | slice = slice(None), rounds: int = 3) -> np.ndarray:
        """[N, 1 + K], from those blocks."""
        alone, priors = np.append(False, self.kinds == "partner"), []
        for name in (name for name in DEVIATIONS if name in self.pools):
            apart = PARTNER_DEVIATION if name == "item" else 1e-4
            priors.append(Prior(self.pools[name], np.where(alone, apart, DEVIATIONS[name]), name == "item"))
        sales, columns = self.sales[:, blocks], self.columns[:, :, blocks]
        found = pooled_slopes(sales, columns, priors, 1, 1, np.eye(len(alone))[0], self.copies, rounds)
        found[:, 1:] = found[:, 1:].clip(*np.array([LIMITS[kind] for kind in self.kinds]).T)
        return found.astype(np.float32)

    def weighed_slopes(self) -> np.ndarray:
        """[N, K]. A column that earns no weight is left out of the fit."""
        weights, found = self._weights(), np.zeros((len(self.sales), len(self.kinds)), np.float32)
        if (kept := weights > 0).any():
            fewer = replace(self, columns=self.columns[:, np.append(True, kept)], kinds=self.kinds[kept])
            found[:, kept] = fewer.slopes()[:, 1:] * weights[kept]
        return found

    def _weights(self) -> np.ndarray:
        """[K], from 0 to 1. Each block is foretold from the others. Partners have passed their own test.

        All series are tried, since a sample could miss the few items that have an effect.
        """
        fold, parts = np.arange(self.sales.shape[1]) % FOLDS, np.zeros_like(self.columns)
        for held in range(FOLDS):
            slopes = self.slopes(fold != held, 1)
            parts[:, :, fold == held] = slopes[..., None, None] * self.columns[:, :, fold == held]
        logs, weights, count = parts.sum(axis=1), np.ones(len(self.kinds)), len(self.sales)
        whole, sold = expected_sales(self.sales, logs), np.fmax(self.sales, 0)
        for place in np.flatnonzero(self.kinds != "partner"):
            without = expected_sales(self.sales, logs - parts[:, 1 + place])
            # In standard errors, or the largest offers alone would decide.
            unit = np.sqrt(whole + without) + TINY
            moved, missed = (((x - without) / unit).reshape(count, -1).astype(float) for x in (whole, sold))
            gain, cost, variance = (x.item() for x in gain_and_cost(moved, missed, np.ones((1, count))))
            proven = belief(np.array(gain**2 / (variance + 1e-300)), PROVEN)
            weights[place] = min(gain / cost, 1) * proven if gain > 0 else 0
        # Nothing under a twentieth, so that a shard without cross effects is left exactly as it is.
        return 10 * or_nothing(weights / 10)
