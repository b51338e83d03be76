"""Blend weights, from sums that add over shards and origins. M is models and K the kinds of series.

All series of one origin share its season and its surprises, so many series do not make up for few origins.
The number of origins therefore sets how far the weights may move from the models' standings, which are
what is known of them beforehand.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rayforecast.models.forecast import Forecast
from rayforecast.panel.kinds import KINDS

CHANCE_GAP = 0.15
"""By this share, one model's error may exceed another's at one origin by chance."""
PRIOR_ORIGINS = 4
"""With this many origins, least squares decides half of the means' weights."""
PRIOR_SERIES = 200
"""A kind with this many scored series has its own errors count as much as those of all kinds."""
MIN_WEIGHT = 0.02


@dataclass(frozen=True)
class Evidence:
    products: np.ndarray
    """[K, M, M]: weighted products of the means' errors."""
    pinball: np.ndarray
    """[K, M]."""
    series: np.ndarray
    """[K]."""
    origins: frozenset[int] = frozenset()

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(
            self.products + other.products,
            self.pinball + other.pinball,
            self.series + other.series,
            self.origins | other.origins,
        )

    def of(self, models: list[int]) -> Evidence:
        """Of the models at these places."""
        return replace(self, products=self.products[:, models][:, :, models], pinball=self.pinball[:, models])

    @classmethod
    def none(cls, models: int) -> Evidence:
        kinds = len(KINDS)
        return cls(np.zeros((kinds, models, models)), np.zeros((kinds, models)), np.zeros(kinds))


def gather_evidence(
    forecasts: Forecast,
    actual: np.ndarray,
    levels: tuple[float, ...],
    kinds: np.ndarray,
    scale: np.ndarray,
    volume: np.ndarray,
    origin: int,
) -> Evidence:
    """From the members' forecasts [M, N, ...]. A NaN in `actual` [N, H] is left out."""
    known = ~np.isnan(actual)
    errors = np.where(known, forecasts.mean - actual, 0).transpose(1, 0, 2).astype(np.float64)
    products = errors @ errors.transpose(0, 2, 1)
    # Least squares with these weights follows the slope of RMSSE, and one freak sale cannot rule it.
    size = np.sqrt(scale * np.median(np.diagonal(products, axis1=1, axis2=2), axis=1))
    weight = np.divide(volume, size, out=np.zeros(len(size)), where=size > 0)
    members = (kinds == np.arange(len(KINDS))[:, None]) * known.any(axis=1).astype(np.float64)
    pinball = np.zeros(forecasts.mean.shape[:2])
    for column, level in enumerate(levels):
        misses = actual - forecasts.quantiles[..., column]
        pinball += np.fmax(np.maximum(level * misses, (level - 1) * misses), 0).sum(axis=2)
    sums = np.tensordot(members * weight, products, 1), members @ pinball.T, members.sum(axis=1)
    return Evidence(*sums, frozenset([origin] if known.any() else []))


def simplex_least_squares(products: np.ndarray) -> np.ndarray:
    """The weights, not negative and adding to one, that minimise `w @ products @ w`."""
    from scipy.optimize import nnls  # Slow to import, and no worker needs it.

    values, vectors = np.linalg.eigh(products / np.diag(products).min() + 1e-4 * np.eye(len(products)))
    root = vectors.T * np.sqrt(np.maximum(values, 0))[:, None]
    # The loss is homogeneous, so the best weights for any sum, rescaled, are the best that add to one.
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.eye(len(root) + 1)[-1])[0]
    return weights / weights.sum()


def _tidy(weights: np.ndarray) -> np.ndarray:
    weights = np.where(weights >= MIN_WEIGHT * weights.sum(), weights, 0)
    return weights / weights.sum()


def _by_loss(losses: np.ndarray, origins: float, standings: np.ndarray) -> np.ndarray:
    """Weights that fall with each loss's gap to the least, measured against chance.

    One origin can be a freak, such as the week that a store opened. So with few, large gaps count for less.
    """
    chance, tails = CHANCE_GAP / np.sqrt(max(origins, 1)) * losses.min(), 2 + 2 * origins
    weights = standings * (1 + (losses - losses.min()) / (tails * chance + 1e-12)) ** -tails
    return weights / weights.sum()


def _mean_weights(products: np.ndarray, origins: float, standings: np.ndarray) -> np.ndarray:
    errors = np.sqrt(np.diag(products))
    weights = _by_loss(errors, origins, standings)
    if errors.min() <= 1e-6 * errors.max():
        return _tidy(weights)
    # Least squares pairs models whose errors cancel, which over few origins is mostly luck.
    trust = origins / (origins + PRIOR_ORIGINS)
    return _tidy((1 - trust) * weights + trust * simplex_least_squares(products))


def _towards_all(sums: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Each kind's sums mixed with those of all kinds, the more the fewer series it has."""

    def unit(values: np.ndarray) -> np.ndarray:
        return values / max(np.abs(values).sum(), 1e-300)

    pooled = unit(sums.sum(axis=0))
    return np.stack([n * unit(own) + PRIOR_SERIES * pooled for own, n in zip(sums, series, strict=True)])


def fit_weights(evidence: Evidence, standings: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """[K, M] each: the weights of the means and of the quantiles. With no evidence, the `standings`."""
    # An origin counts by the share of its horizon that the one before has not covered.
    origins = np.minimum(np.diff(sorted(evidence.origins), prepend=-horizon) / horizon, 1).sum()
    products, pinball = (_towards_all(x, evidence.series) for x in (evidence.products, evidence.pinball))
    means = [_mean_weights(each, origins, standings) for each in products]
    return np.stack(means), np.stack([_tidy(_by_loss(each, origins, standings)) for each in pinball])


def combine(forecasts: Forecast, mean_weights: np.ndarray, quantile_weights: np.ndarray) -> Forecast:
    """The members' forecasts [M, N, ...], weighted by each series' weights [N, M]."""
    return Forecast(
        (forecasts.mean * mean_weights.T[:, :, None].astype(np.float32)).sum(axis=0),
        (forecasts.quantiles * quantile_weights.T[:, :, None, None].astype(np.float32)).sum(axis=0),
    )
