"""A baseline's forecasts from each of the latest origins, in a compact form that can be summed over series.

An *outlook* is what it expects of each period of the next season (or of the horizon, if that is shorter), and
then its trend a period. Outlooks are float32 [N, origins, terms], the last from the end of the history.
"""

from __future__ import annotations

import numpy as np

from rayforecast.panel.timeline import Timeline


def expected_sales(
    outlooks: np.ndarray, rows: np.ndarray, ages: np.ndarray, context: int, horizon: int
) -> np.ndarray:
    """[B, L + H] at origins `ages` periods before the end; NaN where the baseline had not begun.

    Each period of the context is as forecast from just before it.
    """
    places = outlooks.shape[1] - 1 - ages[:, None] + np.arange(-context, 1)
    found = np.where(places[..., None] >= 0, outlooks[rows[:, None], np.maximum(places, 0)], np.nan)
    steps, past, last = np.arange(horizon), found[:, :-1], found[:, -1]
    ahead = last[:, steps % (last.shape[1] - 1)] + (steps + 1) * last[:, -1:]
    return np.maximum(np.concatenate([past[..., 0] + past[..., -1], ahead], axis=1), 0)


def held_out_periods(timeline: Timeline) -> int:
    """How many of the latest periods are kept for judging a correction, and so are not learnt from."""
    return min(2 * max(timeline.frequency.recent, timeline.horizon), timeline.length // 4)
