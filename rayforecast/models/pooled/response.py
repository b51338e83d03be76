"""The response to numeric `known` columns: a log-linear ridge regression with slopes for every pool.

A series' slope is the sum of its nodes' slopes. Each is drawn towards zero, so one with little evidence keeps
the slope of the coarser pools. K is the number of terms.
"""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.expected import annual_level
from rayforecast.effects.calendar.pools import Pool
from rayforecast.panel.arrays import departures, ratio
from rayforecast.panel.linked import LinkedPanel

MOST_TERMS = 16
SHARED_DEVIATION, POOL_DEVIATION = 0.1, 0.03
"""The prior size of a slope, for one standard deviation of a term: of all series, and of a finer node."""
SHARED_ROUNDS, POOL_ROUNDS = 3, 2
HALF_TRUST = 3
"""A term whose shared slope is this many standard errors from zero has half of the prior size."""
MAX_STEP = 0.5
LOG_RANGE = (-3, 4)


def standardised_terms(linked: LinkedPanel, first: int) -> np.ndarray:
    """[N, periods from `first`, K]: each column, and its mean over the group if that is another thing.

    The mean shows what rivals on the shelf do. A planned value is held within the range of the past.
    """
    panel, end = linked.panel, linked.panel.timeline.length - first
    own = {name: column for name, column in panel.known.items() if column.labels is None}
    means = [
        each
        for name, each in linked.usual.items()
        if name in own and len(own[name].values) > len(each.values)
    ]
    terms = []
    for column in [*own.values(), *means]:
        values = departures(column.values[:, first:], end)
        past, present = values[:, :end], np.isfinite(column.values[:, first : first + end]).sum()
        if (variance := np.square(past).sum() / max(present, 1)) > 1e-10:
            scaled = np.clip(values, past.min(), past.max()) / np.float32(np.sqrt(variance))
            terms.append(scaled[column.index])
        if len(terms) == MOST_TERMS:
            break
    empty = np.zeros((len(panel), end + panel.timeline.horizon, 0), np.float32)
    return np.stack(terms, axis=2) if terms else empty


def fit_multipliers(
    sold: np.ndarray, exposure: np.ndarray, terms: np.ndarray, pools: list[Pool], span: int
) -> np.ndarray:
    """[N, T + H], by Newton's method on the Poisson deviance. The level moves over `span` periods."""
    sold = ratio(sold, ratio(sold.sum(axis=1), exposure.sum(axis=1))[:, None])
    past, count = terms[:, : sold.shape[1]], terms.shape[2]
    by_pool = [np.zeros((pool.adder.shape[0], count)) for pool in pools]
    slopes = np.zeros((len(sold), count), np.float32)
    for turn in range(SHARED_ROUNDS + POOL_ROUNDS):
        lifted = exposure * _multipliers(past, slopes)
        fitted = lifted * annual_level(sold, lifted, span)
        curvature, scores = (past * fitted[..., None]).mT @ past, past * (sold - fitted)[..., None]
        gradient = scores.sum(axis=1)
        for place, pool in enumerate(pools[: 1 if turn < SHARED_ROUNDS else None]):
            members, own = Pool(pool.node, pool.adder.sign()), by_pool[place]
            summed = members.sum(curvature)
            deviation = POOL_DEVIATION if place else SHARED_DEVIATION
            ridge = _dispersion(members.sum(scores), summed) / deviation**2
            step = np.linalg.solve(summed + np.diag(ridge), (members.sum(gradient) - ridge * own)[..., None])
            step = np.clip(step[..., 0], -MAX_STEP, MAX_STEP)
            own += step
            slopes += step[pool.node]
            gradient -= (curvature @ step[pool.node, :, None])[..., 0]
        if turn == SHARED_ROUNDS - 1:
            covariance = np.linalg.inv(summed[0] + np.diag(ridge)) * ridge * deviation**2
            evidence = np.square(own[0]) / np.diag(covariance)
            terms = terms * (evidence / (evidence + HALF_TRUST**2)).astype(np.float32)
            past = terms[:, : sold.shape[1]]
    return _multipliers(terms, slopes)


def _dispersion(scores: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """[K], from the nodes' scores [nodes, T, K]. Series that miss together on one date count as one miss."""
    variance = np.einsum("ntk,ntk->k", scores, scores) / np.maximum(np.einsum("nkk->k", curvature), 1e-12)
    return np.maximum(variance, 1e-4)


def _multipliers(terms: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(np.einsum("ntk,nk->nt", terms, slopes), *LOG_RANGE))
