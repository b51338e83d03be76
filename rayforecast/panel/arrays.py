"""Small operations on arrays, some of them quicker forms of numpy's that give the same results."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

TINY = np.float32(1e-12)


def side_by_side(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The float32 concatenation on the last axis. Each part's few columns are copied as one element."""
    joined = np.empty((*parts[0].shape[:-1], sum(part.shape[-1] for part in parts)), np.float32)
    start = 0
    for part in parts:
        if width := part.shape[-1]:
            element = f"V{joined.itemsize * width}"
            source = np.ascontiguousarray(part, np.float32).view(element)
            joined[..., start : start + width].view(element)[...] = source
            start += width
    return joined


def stack_columns(columns: list[np.ndarray], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """[*shape, columns]. Each column is broadcast to `shape`, and there may be none."""
    stacked: np.ndarray = np.empty((*shape, len(columns)), dtype)
    for position, column in enumerate(columns):
        stacked[..., position] = column
    return stacked


def arcsinh(values: np.ndarray) -> np.ndarray:
    """Worked out once for each run of equal values: prices and promotions seldom change."""
    flat = values.ravel()
    changes = np.ones(len(flat) + 1, bool)
    np.not_equal(flat[1:], flat[:-1], out=changes[1:-1])
    if 2 * np.count_nonzero(changes) > len(flat):
        return np.arcsinh(values)
    bounds = np.flatnonzero(changes)
    return np.arcsinh(flat[bounds[:-1]]).repeat(bounds[1:] - bounds[:-1]).reshape(values.shape)


def cycles(values: np.ndarray, season: int, fill: float = 0.0) -> np.ndarray:
    """[N, T] as [N, cycles, season], padded at the start, so that phase 0 is the horizon's first period."""
    padded = np.pad(values, ((0, 0), (-values.shape[1] % season, 0)), constant_values=fill)
    return padded.reshape(len(values), -1, season)


def since_first(marked: np.ndarray) -> np.ndarray:
    """bool [N, T]: from each row's first mark on. `np.maximum.accumulate` takes ten times as long."""
    return (np.arange(marked.shape[1]) >= marked.argmax(axis=1)[:, None]) & marked.any(axis=1, keepdims=True)


def filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each row with its gaps holding the last known value, or before any, the first."""
    found, rows = values.copy(), np.flatnonzero(~known.all(axis=1))
    places = np.maximum.accumulate(known[rows] * np.arange(known.shape[1], dtype=np.int32), axis=1)
    places = np.maximum(places, known[rows].argmax(axis=1)[:, None])
    found[rows] = np.take_along_axis(values[rows], places, axis=1)
    return found


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """float32 `top / bottom`, and zero where `bottom` is not positive."""
    out = np.zeros(np.broadcast_shapes(top.shape, bottom.shape), np.float32)
    return np.divide(top, bottom, out=out, where=bottom > 0, casting="unsafe")


def departures(values: np.ndarray, end: int) -> np.ndarray:
    """Each row less its mean so far; in logs if it is a price or the like, and zero where missing."""
    warped = arcsinh(values) if (values <= 0).any() else np.log(values)
    missing = np.isnan(warped)
    warped[missing] = 0
    count = np.maximum((~missing[:, :end]).sum(axis=1, keepdims=True, dtype=np.float32), 1)
    return (warped - warped[:, :end].sum(axis=1, keepdims=True) / count) * ~missing
