"""A rough response to the numeric known columns: the second opinion shares no fit with the models."""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.expected import local_level
from rayforecast.panel.arrays import departures
from rayforecast.panel.panel import Covariate
from rayforecast.panel.timeline import Timeline

SAMPLE_SERIES = 128
MAX_LOG_EFFECT = 2.0


def column_effects(
    columns: list[Covariate], sold: np.ndarray, exposure: np.ndarray, timeline: Timeline
) -> np.ndarray | float:
    """[N, T + H]: the joint effect of numeric columns, from one log-linear regression for the shard."""
    selling = np.flatnonzero(sold.any(axis=1))
    if not columns or not len(selling):
        return 1.0
    rows, end = selling[:: -(-len(selling) // SAMPLE_SERIES)], timeline.length
    moves = [departures(column.values, end) for column in columns]
    sample = np.stack([move[column.index[rows], :end] for move, column in zip(moves, columns, strict=True)])
    scaled = sold[rows] / sold[rows].mean(axis=1, keepdims=True)
    slopes, size = np.zeros(len(columns)), timeline.frequency.week
    flat = sample.reshape(len(columns), -1)
    penalty = 10 * np.diag(np.square(flat).mean(axis=1) + 1e-9)
    for _ in range(5):
        lifted = exposure[rows] * np.exp(
            np.clip(np.tensordot(slopes, sample, 1), -MAX_LOG_EFFECT, MAX_LOG_EFFECT)
        )
        fitted = (lifted * local_level(scaled, lifted, size)).ravel()
        slopes += np.linalg.solve(
            (flat * fitted) @ flat.T + penalty, flat @ (scaled.ravel() - fitted) - penalty @ slopes
        )
    logs = sum(
        (np.float32(b) * move)[column.index] for b, move, column in zip(slopes, moves, columns, strict=True)
    )
    return np.exp(np.clip(logs, -MAX_LOG_EFFECT, MAX_LOG_EFFECT))
