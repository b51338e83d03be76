"""The level of a series, as a mix of exponentially weighted means that its shard's past has chosen."""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter

from rayforecast.panel.arrays import ratio

HALF_LIVES = (0.25, 0.75, 2.25, 6.75)
"""As multiples of `Frequency.recent`."""
CHANCE_GAP = 0.03
"""A half-life whose error is this much above the least gets 1/e of its weight."""


def running_levels(sold: np.ndarray, exposure: np.ndarray, recent: int, horizon: int) -> np.ndarray:
    """[N, T]: sales for each unit of exposure, as it was known after each period."""
    levels = np.stack([_smoothed(sold, exposure, 0.5 ** (1 / (life * recent))) for life in HALF_LIVES])
    losses = np.zeros(len(levels))
    for lead in {1, -(-horizon // 2), horizon}:
        judged = slice(max(lead, sold.shape[1] - 6 * recent), None)
        forecasts = levels[..., judged.start - lead : -lead] * exposure[:, judged]
        started = levels[-1, :, judged.start - lead : -lead] > 0
        losses += np.sqrt((np.square(forecasts - sold[:, judged]) * started).sum(axis=2)).sum(axis=1)
    weights = np.exp(-(losses - losses.min()) / (CHANCE_GAP * losses.min() + 1e-30))
    return np.tensordot((weights / weights.sum()).astype(np.float32), levels, 1)


def _smoothed(sold: np.ndarray, exposure: np.ndarray, fade: float) -> np.ndarray:
    return ratio(*(lfilter([1.0], [1.0, -fade], each, axis=1) for each in (sold, exposure)))
