"""A covariate's rows as a dense array, with its gaps filled and counted."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import codes, compact
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.plan import FORWARD
from rayforecast.data.ingest.shards import cells
from rayforecast.data.ingest.shards.copies import joint_rows
from rayforecast.data.ingest.shards.shard_rows import ShardRows
from rayforecast.data.ingest.shards.tally import Tally
from rayforecast.data.ingest.staging.labels import RARE
from rayforecast.job.data import DataSpec
from rayforecast.job.limits import MAX_LABELS
from rayforecast.panel.panel import Covariate

_TIER_DAYS = 2**22
"""More days than lie between any two dates."""


def build_covariate(
    spec: DataSpec,
    periods: Periods,
    name: str,
    copies: list[ShardRows],
    common: dict[str, int] | None,
    starts: np.ndarray,
    tally: Tally,
) -> Covariate:
    """`copies` has the column's rows from each table that gives it. A later one goes before an earlier.

    `common` is from `labels.common_labels`, for a known column of labels.
    """
    known, fill = name in spec.known, spec.fill.get(name)
    length = periods.timeline.length + periods.timeline.horizon * known
    constant = None if fill == FORWARD else fill
    placed = [_usable(rows, name, periods, known, length, fill == FORWARD) for rows in copies]
    labels, rarity, arrays = None, None, []
    if pa.types.is_dictionary(copies[0].values[name].type):
        labels, constant = _labels([column for _, _, column in placed], constant)
        tally.labels[name] = labels[: MAX_LABELS + 1]
        rarity = np.array([0 if common is None else common.get(label, RARE) for label in labels], np.int32)
        if constant is not None:
            rarity[constant] = 0
    for rows, (cell, day, column) in zip(copies, placed, strict=True):
        size = rows.count * (1 + length)
        if labels is None or rarity is None:
            arrays.append(cells.means(cell, column.to_numpy(), size).reshape(rows.count, -1))
            continue
        array = compact(column)
        positions = pc.index_in(array.dictionary, pa.array(labels, pa.string())).to_numpy()[codes(array)]
        # So that a week keeps its holiday, a rare label counts as later than a common one. What a forward
        # fill carries in is simply the latest.
        order = day + _TIER_DAYS * rarity[positions] * (cell % (1 + length) > 0)
        arrays.append(cells.latest(cell, order, positions, size).reshape(rows.count, -1))
    values, index = arrays[0], copies[0].index
    if len(copies) > 1:
        series, index = joint_rows(copies)
        values = np.full((len(series), 1 + length), np.nan, np.float32)
        for rows, copy in zip(copies, arrays, strict=True):
            np.copyto(values, copy[rows.index[series]], where=~np.isnan(copy)[rows.index[series]])
    gaps = cells.count_from(np.isnan(values[:, 1:]), index, starts)
    if fill == FORWARD:
        values = cells.fill_forward(values)
    elif constant is not None:
        values[np.isnan(values)] = float(constant)
    tally.masked[name] = gaps if fill is None else cells.count_from(np.isnan(values[:, 1:]), index, starts)
    tally.filled[name] = gaps - tally.masked[name]
    return _shared(Covariate(values[:, 1:], index, labels))


def _usable(
    rows: ShardRows, name: str, periods: Periods, known: bool, length: int, carry: bool
) -> tuple[np.ndarray, np.ndarray, pa.ChunkedArray]:
    """The cell, day and value of each row that counts."""
    period = periods.of(rows.day) if known else periods.of_observed(rows.day)
    kept = _kept(rows, period, cells.present(rows.values[name]) & (period < length), carry)
    row, day, column = rows.row, rows.day, rows.values[name]
    if not kept.all():
        row, day, period, column = row[kept], day[kept], period[kept], column.filter(pa.array(kept))
    # Column 0 holds what a forward fill carries in from before the first period.
    return row.astype(np.int64) * (1 + length) + (np.maximum(period, -1) + 1), day, column


def _kept(rows: ShardRows, period: np.ndarray, usable: np.ndarray, carry: bool) -> np.ndarray:
    kept = usable & (period >= 0)
    if carry:
        earlier = np.flatnonzero(usable & (period < 0))
        latest = np.full(len(rows.index), np.iinfo(np.int32).min, np.int32)
        np.maximum.at(latest, rows.row[earlier], period[earlier])
        kept[earlier[period[earlier] == latest[rows.row[earlier]]]] = True
    return kept


def _labels(
    columns: list[pa.ChunkedArray], fill: bool | float | str | None
) -> tuple[tuple[str, ...], int | None]:
    """The sorted labels, and the position of `fill` among them."""
    text = [] if fill is None else [fill if isinstance(fill, str) else f"{fill:.15g}"]
    if isinstance(fill, bool):
        text = [str(fill).lower()]
    labels = tuple(sorted(set(text).union(*(compact(column).dictionary.to_pylist() for column in columns))))
    return labels, labels.index(text[0]) if text else None


def _shared(covariate: Covariate) -> Covariate:
    """A calendar column that is repeated on every sales row is still stored once."""
    values = covariate.values
    for others in (values[-1:], values):
        if not np.array_equal(others, np.broadcast_to(values[:1], others.shape), equal_nan=True):
            return covariate
    return Covariate(values[:1], np.zeros_like(covariate.index), covariate.labels)
