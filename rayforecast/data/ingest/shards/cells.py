"""From rows to dense arrays. No result depends on the order of the rows."""

from __future__ import annotations

import numpy as np
import pyarrow as pa


def present(column: pa.ChunkedArray) -> np.ndarray:
    """Which rows of a staged column hold a value: a label is absent as null, and a number as NaN."""
    if pa.types.is_dictionary(column.type):
        return column.is_valid().to_numpy()
    return ~np.isnan(column.to_numpy())


def occupied(cells: np.ndarray, size: int) -> np.ndarray:
    found = np.zeros(size, bool)
    found[cells] = True
    return found


def repeats(cells: np.ndarray, size: int) -> bool:
    """Whether any cell has several rows."""
    return int(np.count_nonzero(occupied(cells, size))) < len(cells)


def totals(cells: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The float64 sum of the values in each cell."""
    if (values == np.rint(values)).all() or not repeats(cells, size):
        return np.bincount(cells, values, size).astype(np.float64, copy=False)
    # Rounding depends on the order of addition, so fractions are added in order of value.
    order = np.argsort(values)
    cells, values = cells[order], values[order]
    sums = np.bincount(cells, values, size)
    # A sale of 0.1 and 0.2 that is returned as 0.3 leaves nothing, and not a rounding error.
    sums[np.abs(sums) < 1e-12 * np.bincount(cells, np.abs(values), size)] = 0
    return sums


def means(cells: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """float32; NaN in a cell without values."""
    if repeats(cells, size):
        with np.errstate(invalid="ignore"):
            return (totals(cells, values, size) / np.bincount(cells, minlength=size)).astype(np.float32)
    placed = np.full(size, np.nan, np.float32)
    placed[cells] = values
    return placed


def latest(cells: np.ndarray, days: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
    """The label of each cell's last day, and the greatest among several; NaN in a cell without any."""
    best = np.full(size, -1, np.int64)
    np.maximum.at(best, cells, (days.astype(np.int64) + 2**30) << 31 | labels)
    return np.where(best < 0, np.nan, best & (2**31 - 1)).astype(np.float32)


def days_in(cells: np.ndarray, days: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """How many distinct days each cell has a row on."""
    distinct = np.unique(cells << 8 | days & 255) >> 8
    return np.bincount(distinct, minlength=shape[0] * shape[1]).reshape(shape)


def fill_forward(values: np.ndarray) -> np.ndarray:
    source = np.where(np.isnan(values), 0, np.arange(values.shape[1], dtype=np.int32))
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=1), axis=1)


def count_from(mask: np.ndarray, index: np.ndarray, starts: np.ndarray) -> int:
    """How often `mask[index[n], t]` holds, over all series n and periods t from `starts[n]`."""
    if not mask.any():
        return 0
    remaining = np.cumsum(mask[:, ::-1], axis=1, dtype=np.int32)[:, ::-1]
    within = starts < mask.shape[1]
    return int(remaining[index[within], starts[within]].sum(dtype=np.int64))
