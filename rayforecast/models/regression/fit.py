"""A robust Poisson regression for each series, with slopes drawn towards those that all series share.

How far the series may differ in each family of terms is learnt from them (empirical Bayes). K is the terms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayforecast.models.regression.design import Regressor

ROUNDS, ROWS = 4, 128
"""Of reweighted least squares, and the series fitted at a time."""
MOST_LEARNT_FROM = 256
"""The series that show what all have in common."""
OUTLIER = 3.0
"""An error of more standard deviations than this counts as one of this many."""
DEPENDENCE = 2.0
"""Errors last, so this many periods are worth one independent period."""
CORRELATION = 0.1
"""Between the errors of two series. However many they are, they are worth ten independent ones."""
MOST_SPREAD = 0.5
LOG_RANGE = (-12, 6)


class _Prior(NamedTuple):
    """[K] each: the mean and the variance of the series' slopes."""

    mean: np.ndarray
    variance: np.ndarray


def _columns(terms: list[Regressor], rows: np.ndarray) -> np.ndarray:
    """[rows, K, T + H]."""
    found = np.empty((len(rows), len(terms), terms[0].values.shape[1]), np.float32)
    for place, term in enumerate(terms):
        found[:, place] = term.of(rows)
    return found


def _multipliers(columns: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.exp((slopes[:, None].astype(np.float32) @ columns)[:, 0].clip(*LOG_RANGE))


def _evidence(sales: np.ndarray, columns: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One round of reweighted least squares: the information [n, K, K], and that times the best slopes."""
    seen, root = ~np.isnan(sales), np.sqrt(fitted)
    errors, count = np.where(seen, sales - fitted, 0) / root, seen.sum(axis=1, keepdims=True)
    free = np.maximum(count - np.minimum(columns.shape[1], count) / 3, 1)
    size = np.abs(errors)
    for _ in range(2):
        deviation = np.sqrt((np.square(size).sum(axis=1, keepdims=True) + 0.01) / free)
        size = np.minimum(size, OUTLIER * deviation)
    weights = seen * fitted * (size + 1e-9) / (np.abs(errors) + 1e-9) / (DEPENDENCE * np.square(deviation))
    working = (weights * (np.log(fitted) + np.minimum(errors / root, OUTLIER))).astype(np.float32)
    scaled = columns * np.sqrt(weights, dtype=np.float32)[:, None]
    return (scaled @ scaled.mT).astype(float), (columns @ working[..., None]).astype(float)


def _learn_prior(sales: np.ndarray, columns: np.ndarray, terms: list[Regressor]) -> tuple[_Prior, np.ndarray]:
    """Also gives these series' slopes [n, K]."""
    sizes = np.array([term.size for term in terms])
    family = np.unique([term.family for term in terms], return_inverse=True)[1]
    expected = variance = np.square(np.minimum(sizes, MOST_SPREAD))
    fitted, worth = (np.fmax(sales, 0) + 1) / 2, 1 / (1 + CORRELATION * (len(sales) - 1))
    for _ in range(ROUNDS):
        information, pull = _evidence(sales, columns, fitted)
        for _ in range(2):
            covariance = np.linalg.inv(information + np.diag(1 / variance))
            gain, alone = covariance @ information, (covariance @ pull)[..., 0]
            curvature = worth * gain.sum(axis=0) / variance[:, None] + np.diag(1 / np.square(sizes))
            prior = _Prior(np.linalg.solve(curvature, worth * alone.sum(axis=0) / variance), variance)
            shifts = alone - gain @ prior.mean
            squares = np.bincount(family, np.square(shifts).sum(axis=0))[family]
            variance = (squares + expected) / (np.bincount(family, np.einsum("nkk->k", gain))[family] + 1)
        fitted = _multipliers(columns, prior.mean + shifts)
    return prior, prior.mean + shifts


def _slopes(sales: np.ndarray, columns: np.ndarray, prior: _Prior) -> np.ndarray:
    fitted = (np.fmax(sales, 0) + _multipliers(columns, prior.mean[None])) / 2
    for _ in range(ROUNDS - 1):
        information, pull = _evidence(sales, columns, fitted)
        pull += (prior.mean / prior.variance)[:, None]
        slopes = np.linalg.solve(information + np.diag(1 / prior.variance), pull)[..., 0]
        fitted = _multipliers(columns, slopes)
    return slopes


def fitted_multipliers(sales: np.ndarray, terms: list[Regressor], rows: np.ndarray) -> np.ndarray:
    """[N, T + H], from `sales` [N, T] in units of each series' mean. It is 1 but for those `rows`."""
    end, found = sales.shape[1], np.ones((len(sales), terms[0].values.shape[1]), np.float32)
    sample = rows[np.unique(np.linspace(0, len(rows) - 1, MOST_LEARNT_FROM).round().astype(int))]
    columns, others = _columns(terms, sample), np.setdiff1d(rows, sample)
    prior, slopes = _learn_prior(sales[sample], columns[..., :end], terms)
    found[sample] = _multipliers(columns, slopes)
    for first in range(0, len(others), ROWS):
        some = others[first : first + ROWS]
        columns = _columns(terms, some)
        found[some] = _multipliers(columns, _slopes(sales[some], columns[..., :end], prior))
    return found
