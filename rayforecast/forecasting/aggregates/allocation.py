"""Which series take a level's correction, and whether they gain by it.

A series' forecast is multiplied by `1 + loading * correction`. Its loading says how far it has moved with the
total: a steady staple has one near zero, and an item that swings with the weather has one above one.
"""

from __future__ import annotations

import numpy as np
from pydantic import BaseModel

from rayforecast.forecasting.evaluation.metrics import series_scale
from rayforecast.panel.frequency import Frequency
from rayforecast.panel.spikes import spike_ceiling

LOADING_LIMITS, LOADING_DEVIATION = (0.05, 2.5), 0.5
"""The prior of a loading is one, give or take this deviation."""
CORRECTION_LIMITS = (-0.35, 0.5)
"""With the largest loading, the lower one still leaves a forecast above zero."""
STRENGTH_DEVIATION = 0.5
"""The prior of the strength is one, give or take this much."""


def loadings(sales: np.ndarray, total: np.ndarray, frequency: Frequency) -> np.ndarray:
    """[N]: each series' relative change for a relative change of the total, from their recent histories."""
    cycle = frequency.week
    span = min(max(frequency.spans[6], 24), len(total)) // cycle * cycle
    if span < 3 * cycle:
        return np.ones(len(sales), np.float32)
    (own, own_mean), (whole, whole_mean) = (_departures(x[:, -span:], cycle) for x in (sales, total[None]))
    whole = whole[0] / max(whole_mean[0], 1e-30)
    own /= np.maximum(own_mean, 1e-30)[:, None]
    squares = (own != 0) @ whole**2 + (~own.any(axis=1) & (own_mean > 0)) * (whole @ whole) + 1e-12
    slope = own @ whole / squares
    error = np.maximum(np.square(own).sum(axis=1) - slope**2 * squares, 0) / (span - cycle) / squares
    known = (own_mean > 0) & ((~np.isnan(sales[:, -span:])).sum(axis=1) >= span / 2) & (whole @ whole > 1e-6)
    share = known * LOADING_DEVIATION**2 / (LOADING_DEVIATION**2 + error)
    return np.clip(1 + share * (slope - 1), *LOADING_LIMITS).astype(np.float32)


def _departures(values: np.ndarray, cycle: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row less its mean for the weekday, and zero where unknown; and the row's mean."""
    # One bulk order would make its series seem to be all that moves the total.
    values = np.minimum(values, spike_ceiling(values, 1)[:, None])
    weeks = values.reshape(len(values), -1, cycle).astype(np.float64)
    known, sold = ~np.isnan(weeks), np.fmax(weeks, 0)
    usual = sold.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    mean = sold.sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)
    return ((sold - usual) * known).reshape(values.shape), mean


def error_terms(sales: np.ndarray, origin: int, mean: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """[N, 2, H]: for a correction c, the series' weighted squared error changes by `c² * [1] - 2 * c * [0]`.

    The weights make that follow the slope of RMSSE.
    """
    errors = np.full(mean.shape, np.nan, np.float32)
    actual = sales[:, origin : origin + mean.shape[1]]
    errors[:, : actual.shape[1]] = actual - mean[:, : actual.shape[1]]
    moved, errors = mean * loading[:, None] * ~np.isnan(errors), np.nan_to_num(errors)
    scale, volume = series_scale(sales[:, :origin])
    # A series that happened to be forecast exactly must not count without limit.
    size = np.sqrt(
        scale * np.maximum(np.square(errors, dtype=np.float64).sum(axis=1), 0.1 * scale * mean.shape[1])
    )
    weighted = moved * np.divide(volume, size, out=np.zeros(len(size)), where=size > 0)[:, None]
    return np.stack([weighted * errors, weighted * moved], axis=1)


class SeriesRecord(BaseModel):
    """What the backtest origins so far say of the corrections' effect on the series' own errors."""

    gain: float = 0
    cost: float = 0
    variance: float = 0
    """Of `gain`. The share of the corrections that would have been best is `gain / cost`."""

    def strength(self) -> float:
        """The share of the corrections that is applied, from 0 to 1: the posterior mean of the best share."""
        if self.cost <= 0:
            return 1.0
        error = self.variance / self.cost**2
        own = STRENGTH_DEVIATION**2 / (STRENGTH_DEVIATION**2 + error)
        return float(np.clip(own * self.gain / self.cost + 1 - own, 0, 1))

    def updated(self, corrections: np.ndarray, terms: np.ndarray) -> SeriesRecord:
        """With one more origin: the atoms' `corrections` [atoms, H], and the sums of their `error_terms`."""
        gain, cost = (corrections * terms[:, 0]).sum(axis=0), (corrections**2 * terms[:, 1]).sum(axis=0)
        best = (self.gain + gain.sum()) / max(self.cost + cost.sum(), 1e-300)
        # Errors from one origin are alike across steps, so H steps count as the root of H.
        variance = np.square(gain - best * cost).sum() * len(gain) ** 0.5 + (0.5 * cost.sum()) ** 2
        return SeriesRecord(
            gain=self.gain + gain.sum(), cost=self.cost + cost.sum(), variance=self.variance + variance
        )
