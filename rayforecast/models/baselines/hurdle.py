"""Quantiles of demand that is zero with some chance, and otherwise follows a gamma distribution.

A normal band fails on small counts and on lumpy orders, where most periods are exactly zero.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from rayforecast.models.baselines.history import recency
from rayforecast.panel.arrays import cycles, ratio

HALF_LIFE = 28
PRIOR_PERIODS = 0.5
"""How many periods' weight pulls a phase's chance of a sale toward that of the whole series."""
SIZE_VARIATION = (0.2, 1.0)
"""Bounds on a sale's squared coefficient of variation. The lower one is scaled by that of all periods."""


def sale_chance(sales: np.ndarray, season: int, horizon: int) -> np.ndarray:
    """[N, H]: the recent share of periods with a sale, by phase of the season."""
    weights = recency(~np.isnan(sales), HALF_LIFE)
    sold = cycles(weights * (sales > 0), season).sum(axis=1)
    seen = cycles(weights, season).sum(axis=1)
    overall = ratio(sold.sum(axis=1), seen.sum(axis=1))[:, None]
    return ((sold + PRIOR_PERIODS * overall) / (seen + PRIOR_PERIODS))[:, np.arange(horizon) % season]


def dispersion(sales: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """[N]: recent squared error per unit forecast. With few periods it leans on Poisson's value, 1."""
    known = ~np.isnan(sales)
    weights = recency(known, HALF_LIFE)
    sales = np.fmax(sales, 0)
    squares = (weights * (sales - fitted) ** 2).sum(axis=1)
    volume = (weights * (sales + fitted) / 2).sum(axis=1)
    prior = 1 / np.maximum(known.sum(axis=1), 1).astype(np.float32) ** 2
    return (1 - prior) * ratio(squares, volume) + prior


def hurdle_quantiles(
    sales: np.ndarray, mean: np.ndarray, noise: np.ndarray, chance: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """[N, H, Q], for a variance of `noise * mean`. Whole numbers for a series of whole numbers."""
    whole = ~(np.abs(sales - np.rint(sales)) > 0).any(axis=1, keepdims=True)
    # A sale is at least one unit, so the mean bounds its chance.
    chance = np.clip(np.where(whole, np.minimum(chance, mean), chance), 1e-6, 1)
    size = mean / chance
    variation = noise / np.maximum(mean, 1e-9)
    low, high = SIZE_VARIATION
    spread = np.minimum(np.maximum(chance * (1 + variation) - 1, low * chance * variation), high) / 9
    quantiles = np.empty((*mean.shape, len(levels)), np.float32)
    for column, level in enumerate(levels):
        within = 1 - np.float32(1 - level) / chance
        normal = ndtri(np.clip(within, 1e-6, 1 - 1e-6))
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        root = np.maximum(1 - spread + normal * np.sqrt(spread), 0)
        value = size * root * root * root
        value = np.where(whole, np.maximum(np.rint(value), 1), value)
        quantiles[..., column] = value * (within > 0)
    return quantiles
