"""Known columns with other values over the horizon. N is series, H the horizon, and U a column's rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayforecast.panel.panel import Covariate
from rayforecast.panel.timeline import Timeline


def differs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first != second) & ~(np.isnan(first) & np.isnan(second))


def future_of(column: Covariate, timeline: Timeline) -> np.ndarray:
    """[N, H]"""
    return column.values[column.index, timeline.length :]


def with_future(column: Covariate, future: np.ndarray) -> Covariate:
    """`column` with `future` [N, H] as its last periods. Series that still agree share a row."""
    end = column.values.shape[1] - future.shape[1]
    rows = np.flatnonzero(differs(future, column.values[column.index, end:]).any(axis=1))
    if not len(rows):
        return column
    described = np.column_stack([column.index[rows], future[rows].view(np.int32)])
    _, first, places = np.unique(described, axis=0, return_index=True, return_inverse=True)
    added = np.column_stack([column.values[column.index[rows[first]], :end], future[rows[first]]])
    index = column.index.copy()
    index[rows] = len(column.values) + places
    return replace(column, values=np.concatenate([column.values, added]), index=index).take(
        np.arange(len(index))
    )


def usual_values(column: Covariate, timeline: Timeline) -> np.ndarray:
    """[U]: over the last year, each row's median number or its commonest label; NaN if it is mostly empty.

    A row of numbers that has no past, such as the price of a new item, goes by the horizon.
    """
    end = timeline.length
    past = column.values[:, max(end - timeline.year, 0) : end]
    if column.labels is not None:
        codes, size = np.nan_to_num(past, nan=len(column.labels)).astype(np.int64), len(column.labels) + 1
        ordered = np.sort(codes + size * np.arange(len(codes))[:, None], axis=None)
        cells, counts = np.unique(ordered, return_counts=True)
        order = np.lexsort((-counts, cells // size))
        commonest = cells[order][np.searchsorted(cells[order] // size, np.arange(len(codes)))] % size
        return np.where(commonest == size - 1, np.nan, commonest).astype(np.float32)
    usual = _median(past)
    new = np.isnan(column.values[:, :end]).all(axis=1)
    usual[new] = _median(column.values[new, end:])
    return usual


def _median(values: np.ndarray) -> np.ndarray:
    """A value that occurs. Periods before a row's first value do not count as empty."""
    given = ~np.isnan(values)
    count, since = given.sum(axis=1), values.shape[1] - given.argmax(axis=1)
    middle = np.sort(values, axis=1)[np.arange(len(values)), np.maximum(count - 1, 0) // 2]
    return np.where(4 * count >= since, middle, np.float32(np.nan))


def prices_ahead(column: Covariate, rows: np.ndarray, timeline: Timeline) -> np.ndarray:
    """[rows, H]. A gap, or a price that is not above 0, repeats the one before; NaN if there is none."""
    used, index = np.unique(column.index[rows], return_inverse=True)
    prices = np.where(column.values[used] > 0, column.values[used], np.float32(np.nan))
    places = np.maximum.accumulate(np.where(prices > 0, np.arange(prices.shape[1]), 0), axis=1)
    return np.take_along_axis(prices, places[:, timeline.length :], axis=1)[index]


def carried_on(column: Covariate, rows: np.ndarray, timeline: Timeline, is_price: bool) -> Covariate:
    """With the gaps ahead filled in `rows`, bool [N], as the effects fill those of any column above 0."""
    future = future_of(column, timeline)
    if (future[rows] > 0).all() or not (is_price or not (column.values[:, : timeline.length] <= 0).any()):
        return column
    carried = prices_ahead(column, rows, timeline)
    gaps = ~(future[rows] > 0) if is_price else np.isnan(future[rows])
    future[rows] = np.where(gaps, carried, future[rows])
    return with_future(column, future)
