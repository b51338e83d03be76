"""The ways that demand may go, through an order's lead time and then through its review.

Each of the two sums has its calibrated distribution, and they are correlated so that their total is as
uncertain as the backtest found it to be. Every series has the same K evenly spread draws, so nothing is
random, and a series' order does not depend on the others.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from rayforecast.forecasting.ensemble.sums import Sums
from rayforecast.panel.arrays import ratio

PATHS, _GOLDEN = 377, 233
"""Fibonacci numbers, which spread points most evenly over a square."""
STRETCH = 1.4
"""Draws are this much too wide, and weighted to make up for it, so that many fall in the tails."""
MOST_CORRELATION = 0.95

_TURNS = np.arange(PATHS)
_SCORES = STRETCH * ndtri((np.stack([_TURNS, (_TURNS * _GOLDEN + _GOLDEN // 2) % PATHS]) + 0.5) / PATHS)
_DENSITY = np.exp(-np.square(_SCORES).sum(axis=0) * (1 - STRETCH**-2) / 2)
WEIGHTS = (_DENSITY / _DENSITY.sum()).astype(np.float32)
"""[K]: the chance of each path."""
_UNIFORM = ((_TURNS + 0.5) * np.sqrt([[2], [3], [7], [11]]) % 1).astype(np.float32)
_GRID = np.linspace(-4.5, 4.5, 31)
"""The normal scores at which each distribution is tabulated."""
_GRID_WEIGHTS = np.exp(-np.square(_GRID) / 2) / np.exp(-np.square(_GRID) / 2).sum()


@dataclass(frozen=True)
class Span:
    """Demand over some steps."""

    means: np.ndarray
    certain: np.ndarray
    """[N, steps] each, as in `Sums`."""
    table: np.ndarray
    """[N, grid]: the sum's quantiles."""
    dispersion: np.ndarray
    """[N]: a single period's variance over its mean."""

    @classmethod
    def of(cls, sums: Sums, steps: slice) -> Span:
        means, certain = sums.forecast.mean[:, steps], sums.certain[:, steps]
        if not means.shape[1]:
            return cls(
                means,
                certain,
                np.zeros((len(means), len(_GRID)), np.float32),
                np.zeros(len(means), np.float32),
            )
        evidence, table = sums.evidence(steps), sums.uncertain(steps, ndtr(_GRID).tolist())
        return cls(
            means, certain, table.astype(np.float32), ratio(np.square(evidence.independent), evidence.mean)
        )

    def take(self, rows: slice) -> Span:
        return Span(self.means[rows], self.certain[rows], self.table[rows], self.dispersion[rows])

    @property
    def mean(self) -> np.ndarray:
        return (self.means + self.certain).sum(axis=1)

    @property
    def variance(self) -> np.ndarray:
        return np.square(self.table - (self.table @ _GRID_WEIGHTS)[:, None]) @ _GRID_WEIGHTS

    def draw(self, scores: np.ndarray, uniform: np.ndarray, whole_numbers: bool) -> np.ndarray:
        """[steps, N, K]: the demand so far, where the sum has these normal `scores`, [N, K] or [K].

        Most of a sum is spread as the forecast is, and a lump of it falls in one period that is picked by
        chance. A lump of `sqrt(dispersion * sum)` gives every partial sum the variance that it should have.
        """
        place = (scores.astype(np.float32) - np.float32(_GRID[0])) / np.float32(_GRID[1] - _GRID[0])
        place = place.clip(0, len(_GRID) - 1.001)
        below = place.astype(np.int32)
        cells = below + len(_GRID) * np.arange(len(self.table), dtype=np.int32)[:, None]
        low = self.table.take(cells)
        total = low + (place - below.astype(np.float32)) * (self.table.take(cells + 1) - low)
        total = np.rint(total) if whole_numbers else total
        shares = ratio(self.means.cumsum(axis=1), self.means.sum(axis=1, keepdims=True)).T[:-1, :, None]
        lump = np.minimum(np.sqrt(self.dispersion[:, None] * total), total)
        so_far = (total - lump) * shares + lump * (uniform[0] < shares)
        so_far = np.floor(so_far + uniform[1]) if whole_numbers else so_far
        so_far = np.concatenate([np.minimum(so_far, total), total[None]])[: self.means.shape[1]]
        return so_far + self.certain.cumsum(axis=1).T[:, :, None]


@dataclass(frozen=True)
class DemandAhead:
    """Of series that share a lead time and a review."""

    lead: Span
    review: Span
    correlation: np.ndarray
    whole_numbers: bool

    @classmethod
    def of(cls, sums: Sums, lead_time: int, review: int) -> DemandAhead:
        end = lead_time + review
        first, second, both = (
            Span.of(sums, slice(*each)) for each in ((0, lead_time), (lead_time, end), (0, end))
        )
        shared = both.variance - first.variance - second.variance
        correlation = ratio(shared, 2 * np.sqrt(first.variance * second.variance) + 1e-9)
        return cls(first, second, correlation.clip(0, MOST_CORRELATION), sums.whole_numbers)

    def take(self, rows: slice) -> DemandAhead:
        return DemandAhead(
            self.lead.take(rows), self.review.take(rows), self.correlation[rows], self.whole_numbers
        )

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """[steps, N, K] each: the demand so far in the lead time, and so far in the review."""
        shared, (second, own) = self.correlation[:, None], _SCORES.astype(np.float32)
        first = shared * second + np.sqrt(1 - np.square(shared)) * own
        return (
            self.lead.draw(first, _UNIFORM[:2], self.whole_numbers),
            self.review.draw(second, _UNIFORM[2:], self.whole_numbers),
        )
