"""How surprising a run of periods without rows is, by the history before it."""

from __future__ import annotations

import numpy as np
from scipy.special import bdtr, betaln

CHANCE = 1e-3
"""A gap is doubted if the history makes it rarer than this: one night in three years."""
FEAST_DAYS = 35
"""How far Easter, the lunar new year or a summer closure moves from one year to the next."""


def usual_weekdays(traded: np.ndarray, days: np.ndarray) -> np.ndarray:
    """From counts by weekday, [..., 7]: all but those that trade under half as often, and not by chance."""
    rate = traded.sum(axis=-1, keepdims=True) / np.maximum(days.sum(axis=-1, keepdims=True), 1)
    best = (traded / np.maximum(days, 1)).max(axis=-1, keepdims=True)
    return (traded >= best * days / 2) | (bdtr(traded, days.astype(int), rate) > 0.01)


def gap_chance(length: np.ndarray | int, empty: np.ndarray | int, periods: np.ndarray | int) -> np.ndarray:
    """Of `length` empty periods in a row, where `empty` of `periods` others were, by Laplace's rule."""
    return np.exp(betaln(empty + 1 + length, periods - empty + 1) - betaln(empty + 1, periods - empty + 1))


def runs_of(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true values starts, and its length."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], flags, [False]])))
    return edges[::2], edges[1::2] - edges[::2]
