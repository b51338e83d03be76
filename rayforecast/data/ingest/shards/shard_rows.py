"""A table's rows for one shard, gathered from the routed files and checked for duplicates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import ranks, row_at
from rayforecast.data.ingest.findings import as_date, naming, quoted
from rayforecast.data.ingest.scratch import Scratch
from rayforecast.data.ingest.series.slots import Join
from rayforecast.data.ingest.shards import cells
from rayforecast.data.ingest.shards.routing import Routed
from rayforecast.data.ingest.shards.tally import Tally
from rayforecast.data.ingest.staging.spans import ALWAYS
from rayforecast.job.data import DataSpec


@dataclass(frozen=True)
class ShardRows:
    """A table's rows for one shard."""

    row: np.ndarray
    """Each one's row in the shard's arrays for this table."""
    day: np.ndarray
    values: dict[str, pa.ChunkedArray]
    index: np.ndarray
    """Each series' row in those arrays."""
    last: np.ndarray | None = None
    """In a table of ranges, each row's last day; `day` is its first."""
    file: np.ndarray | None = None
    """Each one's file, for sales that come in several."""

    def take(self, rows: np.ndarray) -> ShardRows:
        last, file = (None if column is None else column[rows] for column in (self.last, self.file))
        values = {name: column.take(rows) for name, column in self.values.items()}
        return ShardRows(self.row[rows], self.day[rows], values, self.index, last, file)

    @property
    def count(self) -> int:
        """How many rows those arrays have."""
        return int(self.index.max()) + 1


def gather(scratch: Scratch, join: Join, routed: list[Routed], slots: np.ndarray) -> ShardRows:
    used, index = np.unique(slots, return_inverse=True)
    wanted = np.zeros(len(join.homes), bool)
    homes = np.searchsorted(join.homes, used, side="right") - 1
    wanted[homes] = True
    first = int(join.homes[homes[0]])
    row_of_slot = np.full(join.homes[homes[-1] + 1] - first, -1, np.int32)
    row_of_slot[used - first] = np.arange(len(used))
    label = pa.dictionary(pa.int32(), pa.string())
    kinds = [label if name in join.table.labels else pa.float64() for name in join.table.values]
    schema = pa.schema({"slot": pa.int32(), "day": pa.int32()} | {f"v{i}": k for i, k in enumerate(kinds)})
    if has_ends := bool(join.table.codes or (join.table.span and join.table.span.end)):
        schema = schema.append(pa.field("last", pa.int32()))
    batches, files = [], []
    for piece in routed:
        if len(numbers := np.flatnonzero(wanted[piece.homes])):
            for batch in scratch.read_batches(f"routed/{piece.name}", numbers.tolist()):
                mine = row_of_slot[batch["slot"].to_numpy() - first] >= 0
                kept = batch if mine.all() else batch.filter(pa.array(mine))
                batches.append(kept.select(schema.names).cast(schema))
                if join.table.is_sales:
                    files.append(kept["file"].to_numpy())
    rows = pa.Table.from_batches(batches, schema)
    values = {name: rows[f"v{i}"] for i, name in enumerate(join.table.values)}
    # Numbers are read several times over, and only one chunk can be read without a copy.
    values |= {name: pa.chunked_array([x.combine_chunks()]) for name, x in values.items() if x.type != label}
    row = row_of_slot[rows["slot"].to_numpy() - first]
    last, file = rows["last"].to_numpy() if has_ends else None, np.concatenate(files) if files else None
    if file is not None and (file == file[:1]).all():
        file = None
    return ShardRows(row, rows["day"].to_numpy(), values, index.astype(np.int32), last, file)


def check_duplicates(
    spec: DataSpec, scratch: Scratch, join: Join, rows: ShardRows, slots: np.ndarray, tally: Tally
) -> None:
    """Two rows for one date are a problem, unless they are events: known labels, beside equal numbers."""
    table = join.table
    if not len(rows.day) or (table.span and table.span.end):
        return
    days = rows.day - rows.day.min()
    span = int(days.max()) + 1
    stamps, size = rows.row.astype(np.int64) * span + days, (int(rows.row.max()) + 1) * span
    # Marking cells is quicker than sorting, unless the dates are far apart.
    if size < 32 * len(stamps) and not cells.repeats(stamps, size):
        return
    order = np.argsort(stamps, kind="stable")
    repeated = np.flatnonzero(np.diff(stamps[order]) == 0)
    one, other = order[repeated], order[repeated + 1]
    events = [name for name in table.values if name in table.labels and name in spec.known]
    lenient = events or spec.merge_similar_keys or set(table.values) <= set(spec.sparse)
    differ = {name: _differ(rows.values[name], one, other) for name in table.values}
    refused = np.full(len(one), not lenient)
    for name in (name for name in table.values if name not in events):
        refused |= differ[name]
    shown = np.flatnonzero(refused if refused.any() else np.logical_or.reduce(list(differ.values())))
    if not len(shown):
        return
    twice = one[shown[0]], other[shown[0]]
    where = join.values_of(scratch, np.unique(slots)[rows.row[twice[0]]])
    day = rows.day[twice[0]]
    where[table.span.start if table.span else spec.date] = None if day == ALWAYS else str(as_date(day))
    first, second = sorted(naming(row_at(pa.table(rows.values), row, list(rows.values))) for row in twice)
    placing = [*join.on, *table.codes] if table.codes else list(where)
    apart = (
        "If another column tells them apart, give it the name of its key, or list it in data.static and give "
        "it in a table without dates."
    )
    if refused.any():
        tally.problems[f"duplicate {table.number}"] = (
            f"{table.location} has duplicate rows for {naming(where)}: ({first}) and ({second}). The join "
            f"would multiply the sales. Keep one row for each {quoted(placing)}. {apart}"
        )
    else:
        tally.warnings[f"events {table.number}"] = (
            f"{table.location} has several labels on one date, such as ({first}) and ({second}) for "
            f"{naming(where)}. The date keeps the rarer, or else the last in sorted order. {apart}"
        )


def _differ(column: pa.ChunkedArray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    values = ranks(column) if pa.types.is_dictionary(column.type) else column.to_numpy()
    return ~np.isclose(values[one], values[other], rtol=0, atol=0, equal_nan=True)
