"""Sums of series over label columns, such as by store and category.

A *node* is one combination of the labels, and M is the number of nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from rayforecast.panel.panel import Covariate

Arrays = dict[str, np.ndarray]
_CONSTANT = ""
"""The name of a dummy column. Without it, grouping by no columns would give a table with no rows."""


class Grouping(NamedTuple):
    """The distinct combinations of some columns. A null is a label like any other, and sorts last."""

    labels: pa.Table
    """M rows, sorted."""
    of: np.ndarray
    """int32: the node of each row that was grouped."""

    def sum(self, values: np.ndarray) -> np.ndarray:
        """float64 [M, ...] from [rows, ...]."""
        return sum_rows(values, self.of, len(self.labels))

    def weighted_sum(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """float32 [M, periods] from [rows, periods], with a weight for each row."""
        shape = len(self.labels), len(self.of)
        return sparse.csr_array((weights.astype(np.float32), (self.of, np.arange(shape[1]))), shape) @ values


def group_by(table: pa.Table, columns: Sequence[str]) -> Grouping:
    index = np.zeros(len(table), np.int64)
    for column in columns:
        ranks = pc.rank(table[column].combine_chunks(), tiebreaker="dense").to_numpy().astype(np.int64)
        index = np.unique(index * (len(table) + 1) + ranks, return_inverse=True)[1]
    first = np.unique(index, return_index=True)[1]
    labels = {column: table[column].take(first) for column in columns}
    return Grouping(pa.table({**labels, _CONSTANT: np.zeros(len(first), np.int8)}), index.astype(np.int32))


def sum_rows(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """float64 [size, ...]: row i is the sum of the rows of `values` whose `index` is i."""
    if size == 1:
        return values.sum(axis=0, dtype=np.float64, keepdims=True)
    rows = len(index)
    adder = sparse.csr_array((np.ones(rows), (index, np.arange(rows))), shape=(size, rows))
    return (adder @ values.reshape(rows, -1)).reshape(size, *values.shape[1:])


def sum_known(values: np.ndarray, groups: Grouping) -> np.ndarray:
    """float32 [M, 2, periods]: the sum of the values that are not NaN, and their count."""
    known = ~np.isnan(values)
    return np.stack([groups.sum(np.where(known, values, 0)), groups.sum(known)], axis=1, dtype=np.float32)


def sum_covariate(column: Covariate, groups: Grouping, joins: np.ndarray) -> np.ndarray:
    """As `sum_known`, for a known column. Each series counts from its period in `joins`."""
    rows, periods = column.values.shape
    # Series that share a node, a row and a first period are added as one: a calendar has few such.
    codes = (groups.of.astype(np.int64) * rows + column.index) * (periods + 1) + np.minimum(joins, periods)
    _, first, copies = np.unique(codes, return_index=True, return_counts=True)
    values = column.values[column.index[first]]
    weights = (~np.isnan(values) & (np.arange(periods) >= joins[first, None])) * copies[:, None]
    parts = (np.where(weights > 0, values, 0) * weights, weights)
    sums = [sum_rows(part, groups.of[first], len(groups.labels)) for part in parts]
    return np.stack(sums, axis=1, dtype=np.float32)


def joining_periods(sales: np.ndarray, horizon: int) -> np.ndarray:
    """When each series first counts in the mean of a known column: one horizon after it starts.

    Known columns are seen a horizon ahead, so counting it sooner would show its launch to an earlier origin.
    """
    known = ~np.isnan(sales)
    starts = np.where(known.any(axis=1), known.argmax(axis=1), sales.shape[1])
    return np.where(starts > 0, starts + horizon, 0)


def as_total(sums: np.ndarray) -> np.ndarray:
    """float32 [M, periods] from `sum_known`'s result; NaN where nothing was known."""
    return np.where(sums[:, 1] > 0, sums[:, 0], np.nan).astype(np.float32)


def as_mean(sums: np.ndarray) -> np.ndarray:
    return as_total(sums) / np.maximum(sums[:, 1], 1).astype(np.float32)
