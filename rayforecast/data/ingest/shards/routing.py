"""Phase 3: send the rows of a staged piece to their shards, as one file with a batch for each home."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import compact
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import naming
from rayforecast.data.ingest.plan import FORWARD
from rayforecast.data.ingest.scratch import Scratch
from rayforecast.data.ingest.series.slots import Join
from rayforecast.data.ingest.shards.cells import present
from rayforecast.job.data import DataSpec

MAX_UNSOLD = 200
"""A piece names this many keys without history at most, since the names go to the driver."""


@dataclass(frozen=True)
class Routed:
    name: str
    homes: np.ndarray
    """The home of each batch in the file."""
    matched: bool
    """Whether any row, of any date, belongs to a series."""
    history_rows: int
    unsold: list[str]
    """The first of the keys that have no series, and rows that would otherwise count."""


@dataclass(frozen=True)
class RouteTask:
    join: Join
    name: str
    """Of a piece or a bundle."""
    place: int | None
    """Its batch of the catalogue's matches, if the table has any."""
    files: np.ndarray
    """For the sales, the file of each of its pieces, counted in the order of their last dates."""


def route_piece(spec: DataSpec, scratch: Scratch, periods: Periods, task: RouteTask) -> Routed:
    join, name = task.join, task.name
    rows = scratch.read(f"rows/{name}")
    identities = scratch.read(f"ids/{name}")
    slot_of_id = join.slots_of(scratch, identities, task.place)
    ids, days = rows["id"].to_numpy(), rows["day"].to_numpy()
    slots = slot_of_id[ids]
    kept = np.flatnonzero((slots >= 0) & _needed(spec, join, periods, rows))
    home_of_id = np.searchsorted(join.homes, slot_of_id, side="right") - 1
    # A stable sort of 16-bit integers is a radix sort, so its cost is linear.
    homes = home_of_id.astype(np.int16 if len(join.homes) < 2**15 else np.int32)[ids[kept]]
    kept = kept[np.argsort(homes, kind="stable")]
    sizes = np.bincount(homes)
    used = np.flatnonzero(sizes)
    if len(kept):
        values = {
            column: _values(rows[column], kept) for column in rows.column_names[2:] if column != "piece"
        }
        if len(task.files):
            pieces = rows["piece"].to_numpy()[kept] if len(task.files) > 1 else np.zeros(len(kept), np.uint8)
            values["file"] = pa.array(task.files[pieces])
        batch = pa.record_batch({"slot": slots[kept], "day": days[kept], **values})
        starts = np.cumsum(sizes) - sizes
        scratch.write_batches(
            f"routed/{name}", batch.schema, (batch.slice(starts[h], sizes[h]) for h in used)
        )
    matched, unsold = slot_of_id >= 0, []
    if not (matched.all() or join.table.is_sales or spec.assortment) and set(join.on) <= set(spec.keys):
        ends = rows["last"].to_numpy() if "last" in rows.column_names else days
        # Under a constant fill, a row with a misspelt key would leave no gap to be noticed by.
        filled = join.table.span or any(spec.fill.get(name, FORWARD) != FORWARD for name in join.table.values)
        since = periods.first_day(0) - 1 if filled else periods.last_day
        planned = identities.select(join.on).take(np.unique(ids[(slots < 0) & (ends > since)]))
        unsold = [naming(row) for row in planned.slice(0, MAX_UNSOLD).to_pylist()]
    history_rows = int((days <= periods.last_day).sum())
    return Routed(name, used.astype(np.int32), bool(matched.any()), history_rows, unsold)


def _values(column: pa.ChunkedArray, rows: np.ndarray) -> pa.Array:
    taken = column.chunk(0).take(rows)
    return compact(taken) if pa.types.is_dictionary(taken.type) else taken


def _needed(spec: DataSpec, join: Join, periods: Periods, rows: pa.Table) -> np.ndarray:
    """The rows within the timeline, and the last ones before it that a forward fill carries in."""
    ids, days, timeline = rows["id"].to_numpy(), rows["day"].to_numpy(), periods.timeline
    period = periods.of(days)
    if join.table.ranged:
        return period < timeline.length + timeline.horizon
    needed = np.zeros(len(rows), bool)
    for number, column in enumerate(join.table.values):
        if column == spec.open:
            needed |= (period >= 0) & (period < timeline.length + timeline.horizon)
        if column == spec.in_stock:
            at = periods.of_stock(days)
            needed |= (at >= 0) & (at < timeline.length)
        at = period if column in (spec.target, *spec.known) else periods.of_observed(days)
        needed |= (at >= 0) & (at < timeline.length + timeline.horizon * (column in spec.known))
        if spec.fill.get(column) == FORWARD:
            earlier = np.flatnonzero((at < 0) & present(rows[f"v{number}"]))
            latest = np.full(ids.max() + 1, np.iinfo(np.int32).min, np.int32)
            np.maximum.at(latest, ids[earlier], at[earlier])
            needed[earlier[at[earlier] == latest[ids[earlier]]]] = True
    return needed
