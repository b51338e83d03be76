"""A Poisson regression of each series' sales on its log price and promotions, pooled over related series.

Each series has a level of its own in every block of a few weeks, so a slow drift in both sales and prices is
not taken for an elasticity. A series' slopes are the sum of those of its shard, its category, its item and
itself, so one with few price changes borrows from the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.effects.prices.terms import PriceTerm, choose_terms
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import HOLIDAYS, Roles

YEARS = 3
MAX_ELASTICITY, MAX_LOG_EFFECT = 6, 3.5
DEVIATIONS = {"all": 3.0, "category": 0.5, "item": 0.6, "series": 0.25}
"""How far each pool's elasticity is expected to lie from that of the pool above."""
PROMOTION_DEVIATION = 0.4
"""The same for the log of a promotion's lift, as a share of those."""
PRIOR_NODES = 1
"""What those expectations count for, against what the members of a pool show."""
_ROUNDS, _SWEEPS, _ROWS = 3, 3, 512


@dataclass(frozen=True)
class PriceResponse(Effect):
    name = "price"

    terms: list[PriceTerm]
    slopes: np.ndarray
    """float32 [N, K]. The first is the price's, and is never above 0."""

    @staticmethod
    def applies(past: Panel, roles: Roles) -> bool:
        return bool(roles.price)

    @classmethod
    def fit(cls, past: Panel, roles: Roles) -> PriceResponse:
        return cls(*_regress(past, roles))

    def remove(self, linked: LinkedPanel, past: np.ndarray, for_training: bool) -> LinkedPanel:
        """The panel as if prices had always been at their recent level, and without the column of prices."""
        panel, price = linked.panel, self.terms[0].column
        known, usual = ({k: v for k, v in each.items() if k != price} for each in (panel.known, linked.usual))
        stocked_out = None if panel.stocked_out is None else panel.stocked_out / past
        panel = replace(panel, sales=panel.sales / past, known=known, stocked_out=stocked_out)
        return replace(linked, panel=panel, usual=usual)

    def multiplier(self, panel: Panel) -> Multiplier:
        """It averages 1 over the latest periods, whatever is planned after them."""
        # Labels are fitted only so that the price is not credited with their effect. The models apply them.
        applied = [(place, term) for place, term in enumerate(self.terms) if term.label is None]
        effects = [self.slopes[:, place, None] * term.values(panel) for place, term in applied]
        logs = np.clip(effects[0], -MAX_LOG_EFFECT, MAX_LOG_EFFECT)
        if effects[1:]:
            logs += np.clip(sum(effects[1:]), -MAX_LOG_EFFECT / 2, MAX_LOG_EFFECT)
        found, end = np.exp(logs, out=logs), panel.timeline.length
        found /= found[:, max(end - panel.timeline.frequency.recent, 0) : end].mean(axis=1, keepdims=True)
        return Multiplier(found[:, :end], found[:, end:])


def _regress(panel: Panel, spec: Roles) -> tuple[list[PriceTerm], np.ndarray]:
    """From the panel's history alone, so that neither a backtest nor a planned price can move the fit."""
    timeline, week = panel.timeline, panel.timeline.frequency.week
    block = min(max(2 * timeline.frequency.recent, 4) // week, timeline.length // week) * week
    span = min(timeline.length, YEARS * timeline.year)
    periods = slice(timeline.length - span, timeline.length)
    terms = choose_terms(panel, str(spec.price), {HOLIDAYS} if spec.holidays else set(), periods)
    slopes = np.zeros((len(panel), len(terms)))
    if block < 2:
        return terms, slopes.astype(np.float32)

    def in_blocks(values: np.ndarray, blank: float) -> np.ndarray:
        padded = np.pad(values[:, periods], ((0, 0), (-span % block, 0)), constant_values=blank)
        return padded.reshape(len(panel), -1, block)

    sales = in_blocks(panel.sales, np.nan)
    columns = np.stack([in_blocks(term.values(panel), 0) for term in terms], axis=1)
    pools = _pools(panel.series, spec)
    shifts = {name: np.zeros((nodes.max() + 1, len(terms))) for name, nodes in pools.items()}
    scales = np.array([1] + [PROMOTION_DEVIATION] * (len(terms) - 1))
    variances = {name: np.square(DEVIATIONS[name] * scales) for name in pools}
    for _ in range(_ROUNDS):
        parts = [slice(first, first + _ROWS) for first in range(0, len(panel), _ROWS)]
        found = [_evidence(sales[rows], columns[rows], slopes[rows], week) for rows in parts]
        gradient, information = (np.concatenate(each) for each in zip(*found, strict=True))
        # Newton's method, for one pool at a time.
        for name, nodes in [*pools.items()] * _SWEEPS:
            precision = 1 / variances[name]
            pull, curvature = (
                -precision * shifts[name],
                np.tile(np.diag(precision), (len(shifts[name]), 1, 1)),
            )
            np.add.at(pull, nodes, gradient)
            np.add.at(curvature, nodes, information)
            covariance = np.linalg.inv(curvature)
            step = np.einsum("nij,nj->ni", covariance, pull)
            step /= np.maximum(np.abs(step / scales).max(axis=1, keepdims=True) / 3, 1)
            shifts[name] += step
            slopes += step[nodes]
            gradient -= np.einsum("nij,nj->ni", information, step[nodes])
            # Empirical Bayes: a pool whose members turn out alike is pooled more.
            measured = (1 - precision * np.einsum("nii->ni", covariance)).sum(axis=0)
            expected = PRIOR_NODES * np.square(DEVIATIONS[name] * scales)
            variances[name] = (np.square(shifts[name]).sum(axis=0) + expected) / (measured + PRIOR_NODES)
    slopes[:, 0] = slopes[:, 0].clip(-MAX_ELASTICITY, 0)
    return terms, slopes.astype(np.float32)


def _pools(series: pa.Table, spec: Roles) -> dict[str, np.ndarray]:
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
