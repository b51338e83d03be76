"""A column that two tables both have: the copies must agree, and then each fills the other's gaps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import repeated
from rayforecast.data.ingest.shards import cells
from rayforecast.data.ingest.shards.shard_rows import ShardRows


def joint_rows(copies: list[ShardRows]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of an array that holds all the copies: a series of each row, and each series' row."""
    _, series, index = np.unique([rows.index for rows in copies], True, True, axis=1)
    return series, index.ravel().astype(np.int32)


def disagreement(
    one: ShardRows, other: ShardRows, name: str, used: Callable[[np.ndarray], np.ndarray]
) -> tuple[int, int, object, object] | None:
    """A series and a day on which the copies differ, with both values. `used` picks the days that count."""
    swapped = one.count < other.count
    fine, coarse = (other, one) if swapped else (one, other)
    mine, theirs = (np.flatnonzero(cells.present(r.values[name]) & used(r.day)) for r in (fine, coarse))
    if not len(mine) or not len(theirs):
        return None
    series = joint_rows([fine, coarse])[0]
    sizes = np.bincount(fine.index[series], minlength=fine.count)
    copy, step = repeated(sizes[fine.row[mine]])
    mine = mine[copy]
    series = series[(np.cumsum(sizes) - sizes)[fine.row[mine]] + step]
    stamps = (coarse.row[theirs].astype(np.int64) << 32) + coarse.day[theirs]
    order = np.argsort(stamps)
    wanted = (coarse.index[series].astype(np.int64) << 32) + fine.day[mine]
    low, high = np.searchsorted(stamps[order], [wanted, wanted + 1])
    copy, step = repeated(high - low)
    mine, theirs, series = mine[copy], theirs[order[low[copy] + step]], series[copy]
    left, right = fine.values[name].take(mine), coarse.values[name].take(theirs)
    if pa.types.is_dictionary(left.type):
        differ = pc.not_equal(left.cast(pa.string()), right.cast(pa.string())).to_numpy()
        # A day may have several labels in either table. It is enough that they share one.
        cell = (series.astype(np.int64) << 32) + fine.day[mine]
        differ = differ & ~np.isin(cell, cell[~differ])
    else:
        differ = ~np.isclose(left.to_numpy(), right.to_numpy(), rtol=1e-6, atol=0)
    if not len(found := np.flatnonzero(differ)):
        return None
    first = int(found[np.lexsort((series[found], fine.day[mine[found]]))[0]])
    values = left[first].as_py(), right[first].as_py()
    return int(series[first]), int(fine.day[mine[first]]), values[swapped], values[not swapped]
