"""Rows that hold for a range of dates, expanded within a shard to a value for each period."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import compact, ranks, repeated
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.shards import cells
from rayforecast.data.ingest.shards.shard_rows import ShardRows
from rayforecast.data.ingest.staging.spans import FOREVER

_BLOCK = 4_000_000
"""About this many cells are expanded at a time, however long the ranges are and however they overlap."""


def last_days(rows: ShardRows) -> np.ndarray:
    """Where the table gives no end, a row holds until the next one for its keys."""
    if rows.last is not None:
        return rows.last
    stamps, place = np.unique(rows.row.astype(np.int64) << 32 | rows.day + 2**30, return_inverse=True)
    following = np.append(stamps[1:], -1)[place]
    return np.where(following >> 32 == rows.row, (following & 2**32 - 1) - 2**30 - 1, FOREVER)


def overlapping(rows: ShardRows, name: str, periods: Periods, width: int) -> np.ndarray:
    """The rows with a value that start before another for their keys has ended, within the timeline."""
    last, end = last_days(rows), periods.first_day(width)
    given = np.flatnonzero(
        cells.present(rows.values[name]) & (last >= periods.first_day(0)) & (rows.day < end)
    )
    order = given[np.lexsort((last[given], rows.day[given], rows.row[given]))]
    offset = rows.row[order].astype(np.int64) << 32
    reach = np.maximum.accumulate(offset + last[order])
    return order[1:][(offset + rows.day[order])[1:] <= reach[:-1]]


def by_period(rows: ShardRows, name: str, periods: Periods, width: int, fill: object) -> ShardRows:
    """A row for each of the first `width` periods that a range touches, and for the time before them.

    Over a week or month, numbers are averaged by day, with a numeric `fill` on the days that have no range.
    """
    column, last = rows.values[name], last_days(rows)
    labelled = pa.types.is_dictionary(column.type)
    neutral = float(fill) if isinstance(fill, int | float) and not labelled else None
    order = _precedence(rows, name, last, neutral)
    row, first, last = rows.row[order], rows.day[order], last[order]
    if labelled or periods.may_end_on_date or periods.timeline.frequency.name == "day":
        first, last = _periods_touched(first, last, periods)
        winners = _winners(row, np.maximum(first + 1, 0), np.maximum(last + 1, 0), (rows.count, width + 1))
        row, period = np.nonzero(winners >= 0)
        values = column.take(order[winners[row, period]])
        values = pa.chunked_array([compact(values)]) if labelled else values
    else:
        means = _day_means(row, first, last, column.to_numpy()[order], periods, (rows.count, width), neutral)
        row, period = np.nonzero(~np.isnan(means))
        values = pa.chunked_array([means[row, period]])
    days = periods.timeline.dates(np.arange(-1, width)).astype(np.int32)[period]
    return ShardRows(row.astype(np.int32), days, {name: values}, rows.index)


def by_day(rows: ShardRows, name: str, periods: Periods, width: int) -> ShardRows:
    """A row for each day on which a flag is 0 or less. Where ranges overlap, the latest to start holds."""
    last, start = last_days(rows), periods.first_day(-1)
    order = _precedence(rows, name, last, None)
    values, span = np.append(rows.values[name].to_numpy()[order], np.nan), periods.first_day(width) - start
    found = []
    for low, mine in _blocks(rows.row[order], rows.count, span):
        first, shape = np.maximum(rows.day[order[mine]] - start, 0), (max(_BLOCK // span, 1), span)
        winners = _winners(rows.row[order[mine]] - low, first, last[order[mine]] - start, shape)
        daily = values[np.append(mine, -1)[winners]]
        row, day = np.nonzero(daily <= 0)
        found.append((row + low, day + start, daily[row, day]))
    row, day, value = map(np.concatenate, zip(*found, strict=True))
    return ShardRows(
        row.astype(np.int32), day.astype(np.int32), {name: pa.chunked_array([value])}, rows.index
    )


def _precedence(rows: ShardRows, name: str, last: np.ndarray, neutral: float | None) -> np.ndarray:
    """The rows with a value; of two that overlap, the later in this order holds.

    That is the one furthest from `neutral`, such as the deeper discount; then the later to start; then the
    first to end.
    """
    column = rows.values[name]
    given = np.flatnonzero(cells.present(column))
    values = ranks(column) if pa.types.is_dictionary(column.type) else column.to_numpy()
    keys = [values, -last, rows.day, *([] if neutral is None else [np.abs(values - neutral)])]
    return given[np.lexsort([key[given] for key in keys])]


def _periods_touched(first: np.ndarray, last: np.ndarray, periods: Periods) -> tuple[np.ndarray, np.ndarray]:
    """Where a week's date may be its first day or its last, a range holds for the dates that it includes."""
    ends = periods.of(last)
    return np.minimum(
        periods.of_observed(first) if periods.may_end_on_date else periods.of(first), ends
    ), ends


def _winners(row: np.ndarray, first: np.ndarray, last: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """For each cell, the position of the last range that covers it, or -1. `first` is not negative."""
    winners = np.full(shape[0] * shape[1], -1, np.int32)
    lengths = np.maximum(np.minimum(last, shape[1] - 1) - first + 1, 0).astype(np.int64)
    cuts = np.searchsorted(np.cumsum(lengths), np.arange(0, lengths.sum(), _BLOCK), side="right")
    for low, high in pairwise([*cuts, len(row)]):
        chosen, steps = repeated(lengths[low:high])
        starts = row[low:high].astype(np.int64) * shape[1] + first[low:high]
        np.maximum.at(winners, starts[chosen] + steps, (chosen + low).astype(np.int32))
    return winners.reshape(shape)


def _blocks(row: np.ndarray, count: int, span: int) -> list[tuple[int, np.ndarray]]:
    """Runs of the `count` rows of an array `span` days wide: the first of each, and the ranges in it."""
    step = max(_BLOCK // span, 1)
    return [(low, np.flatnonzero((row >= low) & (row < low + step))) for low in range(0, count, step)]


def _day_means(
    row: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    values: np.ndarray,
    periods: Periods,
    shape: tuple[int, int],
    neutral: float | None,
) -> np.ndarray:
    """[rows, 1 + periods], NaN where no range reaches. The first column is for all earlier days."""
    start = periods.first_day(0) - 1
    edges = np.append(0, periods.first_days(np.arange(shape[1] + 1)) - start)
    means, span = np.full((shape[0], shape[1] + 1), np.nan), int(edges[-1])
    for low, mine in _blocks(row, shape[0], span):
        block = means[low : low + max(_BLOCK // span, 1)]
        days = (np.maximum(bound[mine] - start, 0) for bound in (first, last))
        winners = _winners(row[mine] - low, next(days), next(days), (len(block), span))
        sums = np.add.reduceat(np.append(values[mine], neutral or 0.0)[winners], edges[:-1], axis=1)
        covered = np.add.reduceat(winners >= 0, edges[:-1], axis=1, dtype=np.int32)
        np.divide(sums, covered if neutral is None else np.diff(edges), out=block, where=covered > 0)
    return means
