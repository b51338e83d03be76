"""Phase 4: gather a shard's rows and write it as a panel."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.ingest import cells
from rayforecast.ingest.catalogue import Join
from rayforecast.ingest.codes import codes, compact, row_at
from rayforecast.ingest.findings import as_date, naming, quoted
from rayforecast.ingest.periods import Periods
from rayforecast.ingest.plan import FORWARD
from rayforecast.ingest.routing import Routed
from rayforecast.ingest.scratch import Scratch
from rayforecast.job.data import DataSpec
from rayforecast.job.limits import MAX_LABELS
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.storage.folder import Folder
from rayforecast.storage.shards import shard_name, write_panel


@dataclass
class Tally:
    """What a shard adds to the dataset's figures."""

    period_sales: np.ndarray
    period_series: np.ndarray
    whole_numbers: bool
    counts: Counter[str]
    filled: Counter[str] = field(default_factory=Counter)
    masked: Counter[str] = field(default_factory=Counter)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Cut off just past the limit."""
    duplicates: dict[int, str] = field(default_factory=dict)
    """A problem, by the number of its table."""


@dataclass(frozen=True)
class _Rows:
    """A table's rows for one shard."""

    row: np.ndarray
    """Each one's row in the shard's arrays for this table."""
    day: np.ndarray
    values: dict[str, pa.ChunkedArray]
    index: np.ndarray
    """Each series' row in those arrays."""


def build_shard(
    spec: DataSpec,
    scratch: Scratch,
    folder: Folder,
    periods: Periods,
    routes: list[tuple[Join, list[Routed]]],
    shard: int,
) -> Tally:
    series, places = (pa.table(scratch.read_batches(n, [shard])[0]) for n in ("series", "places"))
    starts = np.maximum(periods.of(places["start"].to_numpy()), 0)
    covariates: dict[str, Covariate] = {}
    for number, (join, routed) in enumerate(routes):
        rows = _gather(scratch, join, routed, places[f"slot{number}"].to_numpy())
        if join.table.is_sales:
            sales, tally = _sales(spec, periods, rows, starts)
        elif duplicate := _duplicate(spec, scratch, join, rows, places[f"slot{number}"].to_numpy()):
            tally.duplicates[join.table.number] = duplicate
        for name in (name for name in join.table.values if name != spec.target):
            covariates[name] = _covariate(spec, periods, name, rows, starts, tally)
    known = {name: covariates[name] for name in spec.known if name in covariates}
    observed = {name: covariates[name] for name in [*spec.observed, *spec.events] if name in covariates}
    write_panel(folder, shard_name(shard), Panel(periods.timeline, series, sales, known, observed))
    return tally


def _gather(scratch: Scratch, join: Join, routed: list[Routed], slots: np.ndarray) -> _Rows:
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
    batches = []
    for piece in routed:
        if len(numbers := np.flatnonzero(wanted[piece.homes])):
            for batch in scratch.read_batches(f"routed/{piece.name}", numbers.tolist()):
                mine = row_of_slot[batch["slot"].to_numpy() - first] >= 0
                batches.append((batch if mine.all() else batch.filter(pa.array(mine))).cast(schema))
    rows = pa.Table.from_batches(batches, schema)
    values = {name: rows[f"v{i}"] for i, name in enumerate(join.table.values)}
    row = row_of_slot[rows["slot"].to_numpy() - first]
    return _Rows(row, rows["day"].to_numpy(), values, index.astype(np.int32))


def _sales(spec: DataSpec, periods: Periods, rows: _Rows, starts: np.ndarray) -> tuple[np.ndarray, Tally]:
    shape = (len(starts), periods.timeline.length)
    period, values = periods.of(rows.day), rows.values[spec.target].to_numpy()
    history = (period >= 0) & (rows.day <= periods.last_day)
    cell = rows.row.astype(np.int64) * shape[1] + period
    given = history & ~np.isnan(values)
    blank, size = cell[history & ~given], shape[0] * shape[1]
    if not given.all():
        cell, values = cell[given], values[given]
    sums, seen = cells.totals(cell, values, size).reshape(shape), cells.occupied(cell, size).reshape(shape)
    negative = int(np.count_nonzero(sums < 0))
    sums = np.maximum(sums, 0, out=sums)
    sales = sums.astype(np.float32)
    started = np.arange(shape[1]) >= starts[:, None]
    sales[~(started if spec.missing == "zero" else seen)] = np.nan
    sales.ravel()[blank[~seen.ravel()[blank]]] = np.nan
    observed = size - int(np.count_nonzero(np.isnan(sales)))
    counts = Counter(
        observed_periods=observed,
        zero_periods=int(np.count_nonzero(sales == 0)),
        unknown_periods=int((shape[1] - starts).sum()) - observed,
        negative_totals=negative,
        negative_rows=int(np.count_nonzero(values < 0)),
        empty_targets=len(blank),
        never_sold=int((~(sales > 0).any(axis=1)).sum()),
    )
    return sales, Tally(sums.sum(axis=0), seen.sum(axis=0), bool((sums == np.rint(sums)).all()), counts)


def _duplicate(spec: DataSpec, scratch: Scratch, join: Join, rows: _Rows, slots: np.ndarray) -> str | None:
    if not len(rows.day):
        return None
    days = rows.day - rows.day.min()
    span = int(days.max()) + 1
    stamps, size = rows.row.astype(np.int64) * span + days, (int(rows.row.max()) + 1) * span
    # Marking cells is quicker than sorting, unless the dates are far apart.
    if size < 32 * len(stamps) and not cells.repeats(stamps, size):
        return None
    ordered = np.sort(stamps)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return None
    twice = np.flatnonzero(stamps == repeated[0])[:2]
    slot = np.unique(slots)[rows.row[twice[0]]]
    where = row_at(scratch.read(f"slots/{join.table.number}"), slot, join.on)
    where[spec.date] = str(as_date(rows.day[twice[0]]))
    first, second = sorted(naming(row_at(pa.table(rows.values), row, list(rows.values))) for row in twice)
    return (
        f"{join.table.location} has duplicate rows for {naming(where)}: ({first}) and ({second}). The join "
        f"would multiply the sales. Keep one row for each {quoted(where)}. If another column tells them "
        "apart, give it the name of its key, or list it in data.static and give it in a table without dates."
    )


def _covariate(
    spec: DataSpec, periods: Periods, name: str, rows: _Rows, starts: np.ndarray, tally: Tally
) -> Covariate:
    known, fill = name in spec.known, spec.fill.get(name)
    length = periods.timeline.length + periods.timeline.horizon * known
    period = periods.of(rows.day) if known else periods.of_observed(rows.day)
    shape = (int(rows.index.max()) + 1, 1 + length)
    kept = _kept(rows, period, cells.present(rows.values[name]) & (period < length), fill == FORWARD)
    row, day, column, labels = rows.row, rows.day, rows.values[name], None
    if not kept.all():
        row, day, period, column = row[kept], day[kept], period[kept], column.filter(pa.array(kept))
    # Column 0 holds what a forward fill carries in from before the first period.
    cell = row.astype(np.int64) * shape[1] + (np.maximum(period, -1) + 1)
    constant = None if fill == FORWARD else fill
    if pa.types.is_dictionary(column.type):
        positions, labels, constant = _positions(column, constant)
        tally.labels[name] = labels[: MAX_LABELS + 1]
        values = cells.latest(cell, day, positions, shape[0] * shape[1]).reshape(shape)
    else:
        values = cells.means(cell, column.to_numpy(), shape[0] * shape[1]).reshape(shape)
    gaps = cells.count_from(np.isnan(values[:, 1:]), rows.index, starts)
    if fill == FORWARD:
        values = cells.fill_forward(values)
    elif constant is not None:
        values[np.isnan(values)] = float(constant)
    tally.masked[name] = (
        gaps if fill is None else cells.count_from(np.isnan(values[:, 1:]), rows.index, starts)
    )
    tally.filled[name] = gaps - tally.masked[name]
    return _shared(Covariate(values[:, 1:], rows.index, labels))


def _kept(rows: _Rows, period: np.ndarray, usable: np.ndarray, carry: bool) -> np.ndarray:
    kept = usable & (period >= 0)
    if carry:
        earlier = np.flatnonzero(usable & (period < 0))
        latest = np.full(len(rows.index), np.iinfo(np.int32).min, np.int32)
        np.maximum.at(latest, rows.row[earlier], period[earlier])
        kept[earlier[period[earlier] == latest[rows.row[earlier]]]] = True
    return kept


def _positions(
    column: pa.ChunkedArray, fill: bool | float | str | None
) -> tuple[np.ndarray, tuple[str, ...], int | None]:
    """Each row's position among the sorted labels, those labels, and the position of `fill`."""
    array = compact(column)
    text = [] if fill is None else [fill if isinstance(fill, str) else f"{fill:.15g}"]
    if isinstance(fill, bool):
        text = [str(fill).lower()]
    labels = tuple(sorted({*array.dictionary.to_pylist(), *text}))
    positions = pc.index_in(array.dictionary, pa.array(labels, pa.string())).to_numpy()
    return positions[codes(array)], labels, labels.index(text[0]) if text else None


def _shared(covariate: Covariate) -> Covariate:
    """A calendar column that is repeated on every sales row is still stored once."""
    values = covariate.values
    for others in (values[-1:], values):
        if not np.array_equal(others, np.broadcast_to(values[:1], others.shape), equal_nan=True):
            return covariate
    return Covariate(values[:1], np.zeros_like(covariate.index), covariate.labels)
