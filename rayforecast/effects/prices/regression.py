"""A Poisson regression of each series' sales on its known columns, pooled over related series.

Each series has a level of its own in every block of a few weeks, so a slow drift in both sales and prices is
not taken for an elasticity. A series' slopes are the sum of those of its shard, its category, its item and
itself, so one with few price changes borrows from the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayforecast.effects.calendar.credibility import belief
from rayforecast.effects.prices.terms import PriceTerm, fitted_periods
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles

MAX_LOG_EFFECT = 3.5
DEVIATIONS = {"all": 3.0, "category": 0.5, "item": 0.6, "series": 0.25}
"""How far each pool's elasticity is expected to lie from that of the pool above."""
PROMOTION_DEVIATION = 0.4
"""The same for the log of a promotion's lift, as a share of those."""
PRIOR_NODES = 1
"""What those expectations count for, against what the members of a pool show."""
FREEDOM = 2
"""The degrees of freedom of a pool that has odd members."""
_ROUNDS, _SWEEPS, _ROWS = 3, 3, 512


class Prior(NamedTuple):
    """One pool of the regression."""

    nodes: np.ndarray
    """int [N]: each series' node."""
    deviations: np.ndarray
    """[K]: how far a node's slopes are expected to lie from those of the pool above."""
    odd_ones: bool = False
    """Whether a few nodes may lie far from the rest, as under a Student's t."""


@dataclass(frozen=True)
class Slopes:
    terms: list[PriceTerm]
    values: np.ndarray
    """float32 [N, K]."""

    def logs(self, panel: Panel, places: slice = slice(None)) -> np.ndarray:
        """[N, T + H]: the effect of those terms."""
        found = np.zeros((len(panel), panel.timeline.length + panel.timeline.horizon), np.float32)
        # Labels are fitted only so that no number is credited with their effect. The models apply them.
        for slope, term in zip(self.values.T[places], self.terms[places], strict=True):
            if term.label is None:
                found += slope[:, None] * term.values(panel)
        return np.clip(found, -MAX_LOG_EFFECT, MAX_LOG_EFFECT, out=found)

    def logs_in_range(self, panel: Panel) -> np.ndarray:
        """Ahead, they go no further than they have gone in the shard's past."""
        logs = self.logs(panel)
        past, ahead = np.split(logs, [panel.timeline.length], axis=1)
        ahead.clip(past.min(), past.max(), out=ahead)
        return logs


def fit_slopes(panel: Panel, sales: np.ndarray, terms: list[PriceTerm], spec: Roles, effect: str) -> Slopes:
    """From the panel's history alone, so that neither a backtest nor a planned price can move the fit."""
    name = f"{effect} slopes of {[term.model_dump_json() for term in terms]}"
    return Slopes(terms, panel.estimate(name, lambda: _slopes(panel, sales, terms, spec)))


def _slopes(panel: Panel, sales: np.ndarray, terms: list[PriceTerm], spec: Roles) -> np.ndarray:
    timeline, week = panel.timeline, panel.timeline.frequency.week
    block = min(max(2 * timeline.frequency.recent, 4) // week, timeline.length // week) * week
    periods = fitted_periods(timeline)
    span = periods.stop - periods.start
    if block < 2 or not terms:
        return np.zeros((len(panel), len(terms)), np.float32)
    sales = in_blocks(sales[:, periods], block, np.nan)
    columns = np.stack([in_blocks(term.values(panel)[:, periods], block, 0) for term in terms], axis=1)
    scales = np.array([1 if term.in_logs else PROMOTION_DEVIATION for term in terms])
    priors = [
        Prior(nodes, DEVIATIONS[name] * scales) for name, nodes in slope_pools(panel.series, spec).items()
    ]
    slopes = pooled_slopes(sales, columns, priors, 3 * scales, week)
    # What a column did in one or two blocks is a single occasion, however many series it was on.
    occasions = (np.ptp(columns[:, :, span % block > 0 :], axis=3) > 0).any(axis=0).sum(axis=1)
    slopes *= np.where(
        [term.column == spec.price for term in terms], 1, belief(occasions, min(columns.shape[2] / 4, 2.5))
    )
    return slopes.astype(np.float32)


def in_blocks(values: np.ndarray, block: int, blank: float) -> np.ndarray:
    """[N, blocks, block] from [N, periods]. The first block is filled up with `blank`."""
    padded = np.pad(values, ((0, 0), (-values.shape[1] % block, 0)), constant_values=blank)
    return padded.reshape(len(values), -1, block)


def pooled_slopes(
    sales: np.ndarray,
    columns: np.ndarray,
    priors: list[Prior],
    stride: np.ndarray | float,
    week: int = 1,
    around: np.ndarray | float = 0,
    copies: np.ndarray | float = 1,
    rounds: int = _ROUNDS,
) -> np.ndarray:
    """[N, K], from `sales` [N, blocks, periods] and `columns` [N, K, blocks, periods].

    Without evidence the slopes are `around`, and no step is longer than `stride`. Where `copies` [N] series
    share their errors, they count as one.
    """
    slopes = np.zeros(columns.shape[:2]) + around
    adders = [sparse.csr_array((np.ones(len(sales)), (x.nodes, np.arange(len(sales))))) for x in priors]
    shifts = [np.zeros((adder.shape[0], slopes.shape[1])) for adder in adders]
    variances = [np.square(prior.deviations) for prior in priors]
    loosened = [np.ones_like(each) for each in shifts]
    for _ in range(rounds):
        parts = [slice(first, first + _ROWS) for first in range(0, len(sales), _ROWS)]
        found = [_evidence(sales[rows], columns[rows], slopes[rows], week) for rows in parts]
        gradient, information = ((np.concatenate(each).T / copies).T for each in zip(*found, strict=True))
        summed = [
            (x @ information.reshape(len(sales), -1)).reshape(-1, *information.shape[1:]) for x in adders
        ]
        # Newton's method, for one pool at a time.
        for pool, (nodes, deviations, odd_ones) in [*enumerate(priors)] * _SWEEPS:
            precision = 1 / (variances[pool] * loosened[pool])
            covariance = np.linalg.inv(summed[pool] + precision[..., None] * np.eye(len(deviations)))
            step = np.einsum("nij,nj->ni", covariance, adders[pool] @ gradient - precision * shifts[pool])
            step /= np.maximum(np.abs(step / stride).max(axis=1, keepdims=True), 1)
            shifts[pool] += step
            slopes += step[nodes]
            gradient -= np.einsum("nij,nj->ni", information, step[nodes])
            # Empirical Bayes: a pool whose members turn out alike is pooled more.
            measured = (1 - precision * np.einsum("nii->ni", covariance)).sum(axis=0)
            expected = PRIOR_NODES * np.square(deviations)
            squares = np.square(shifts[pool])
            variances[pool] = ((squares / loosened[pool]).sum(axis=0) + expected) / (measured + PRIOR_NODES)
            if odd_ones:
                far = (squares + np.einsum("nii->ni", covariance)) / variances[pool]
                loosened[pool] = (FREEDOM + far) / (FREEDOM + 1)
    return slopes


def slope_pools(series: pa.Table, spec: Roles) -> dict[str, np.ndarray]:
    """Each series' node in each pool. The item is the last key."""

    def nodes(column: str) -> np.ndarray:
        return series[column].combine_chunks().dictionary_encode(null_encoding="encode").indices.to_numpy()

    category = {"category": nodes(spec.categories[-1])} if spec.categories else {}
    own = {"item": nodes(spec.keys[-1]), "series": np.arange(len(series))}
    return {"all": np.zeros(len(series), int), **category, **own}


def _evidence(
    sales: np.ndarray, columns: np.ndarray, slopes: np.ndarray, week: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' gradient [N, K] and information [N, K, K], scaled by how noisy its sales are.

    `sales` is [N, blocks, periods], and `columns` [N, K, blocks, periods].
    """
    count, tiny = len(sales), np.float32(1e-20)
    sold = np.fmax(sales, 0)
    sold /= sold.max(axis=(1, 2), keepdims=True) + tiny
    logs = np.einsum("nk,nkbp->nbp", slopes.astype(np.float32), columns)
    shares = np.exp(logs.clip(-10, 10)) * ~np.isnan(sales)
    totals = sold.sum(axis=2, keepdims=True)
    shares /= shares.sum(axis=2, keepdims=True) + tiny
    if week > 1:
        # Otherwise offers that run at weekends would take the credit for the weekend.
        real, expected = (each.reshape(count, -1, week).sum(axis=1) for each in (sold, shares * totals))
        prior = 0.05 * real.mean(axis=1, keepdims=True) + tiny
        shares *= np.tile((real + prior) / (expected + prior), sales.shape[2] // week)[:, None]
        shares /= shares.sum(axis=2, keepdims=True) + tiny
    centred = columns - np.einsum("nbp,nkbp->nkb", shares, columns)[..., None]
    centred, expected = centred.reshape(count, columns.shape[1], -1), (shares * totals).reshape(count, -1)
    errors = sold.reshape(count, -1) - expected
    # Errors last for some periods, so there are fewer independent ones than there seem to be.
    free = np.maximum((expected > 0).sum(axis=1) - (totals > 0).sum(axis=(1, 2)), 1)
    noise = (np.square(errors) / (expected + tiny)).sum(axis=1) / free + 0.003 * expected.max(axis=1)
    noise = (2 * noise.astype(np.float64) + 1e-12)[:, None]
    gradient = (centred @ errors[..., None])[..., 0] / noise
    return gradient, (centred * expected[:, None]) @ centred.transpose(0, 2, 1) / noise[..., None]
