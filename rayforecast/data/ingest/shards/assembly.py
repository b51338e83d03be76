"""Phase 4: gather a shard's rows and write it as a panel."""

from __future__ import annotations

from collections import Counter
from itertools import combinations

import numpy as np
import pyarrow as pa

from rayforecast.data.choice.rows import Choices
from rayforecast.data.ingest.codes import row_at
from rayforecast.data.ingest.dates.holidays import holiday_column
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import EXAMPLES, as_date, naming
from rayforecast.data.ingest.scratch import Scratch
from rayforecast.data.ingest.series.slots import Join
from rayforecast.data.ingest.shards import availability, cells, overlap, ranges, succession
from rayforecast.data.ingest.shards.copies import disagreement
from rayforecast.data.ingest.shards.covariates import build_covariate
from rayforecast.data.ingest.shards.exclusions import excluded_periods
from rayforecast.data.ingest.shards.routing import Routed
from rayforecast.data.ingest.shards.shard_rows import ShardRows, check_duplicates, gather
from rayforecast.data.ingest.shards.silent_groups import count_rows
from rayforecast.data.ingest.shards.tally import Tally
from rayforecast.data.ingest.staging.spans import span_text
from rayforecast.job.data import DataSpec
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.roles import HOLIDAYS
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name, write_panel


def build_shard(
    spec: DataSpec,
    scratch: Scratch,
    folder: Folder,
    periods: Periods,
    routes: list[tuple[Join, list[Routed]]],
    first_shards: np.ndarray,
    exclusions: Choices | None,
    shard: int,
) -> Tally:
    part = int(np.searchsorted(first_shards, shard, side="right")) - 1

    def read(name: str) -> pa.RecordBatch:
        return scratch.read_batches(f"{name}/{part}", [shard - int(first_shards[part])])[0]

    series, places = pa.table(read("series")), read("places")
    starts = np.maximum(periods.of(places["start"].to_numpy()), 0)
    gathered: list[tuple[Join, ShardRows]] = []
    covariates: dict[str, Covariate] = {}
    is_open = listed = out = None
    for number, (join, routed) in enumerate(routes):
        slots = places[f"slot{number}"].to_numpy() + join.first_slots[part if len(join.parts) > 1 else 0]
        rows = gather(scratch, join, routed, slots)
        if join.table.is_sales:
            rows, superseded = _latest_only(spec, rows, periods)
            sales, seen, tally = _sales(spec, periods, rows, starts)
            tally.counts.update({"superseded_rows": superseded} if spec.overlap == "latest" else {})
        else:
            check_duplicates(spec, scratch, join, rows, slots, tally)
        gathered.append((join, rows))
        # A column is built once the last table that has it is here, and rows are held no longer than that.
        later = {name for other, _ in routes[number + 1 :] for name in other.table.values}
        for name in (name for name in join.table.values if name not in later and name != spec.target):
            copies = [copy for copy in gathered if name in copy[0].table.values]
            _compare_copies(spec, periods, series, name, copies, tally)
            if name in spec.covariates:
                dated = [_by_period(spec, periods, series, name, *copy, tally) for copy in copies]
                covariates[name] = build_covariate(
                    spec, periods, name, dated, join.common.get(name), starts, tally
                )
            if name == spec.open:
                is_open = availability.open_periods(_flags(periods, name, copies), name, periods)
            if name == spec.in_stock:
                out = availability.stock_outs(_flags(periods, name, copies), name, periods)
        gathered = [copy for copy in gathered if later & set(copy[0].table.values)]
    if spec.holidays:
        covariates[HOLIDAYS] = holiday_column(spec, series, periods)
        tally.labels[HOLIDAYS] = covariates[HOLIDAYS].labels or ()
    if spec.assortment:
        listed = availability.listed_periods(read("ranges"), len(series), periods)
    known = {name: covariates[name] for name in spec.known if name in covariates}
    observed = {name: covariates[name] for name in [*spec.observed, *spec.events] if name in covariates}
    panel = Panel(periods.timeline, series, sales, known, observed, is_open, listed)
    _count_dormant(panel, starts, spec.keys, tally)
    before = read("predecessors")["row"].to_numpy() if spec.assortment and spec.assortment.replaces else None
    excluded = (
        None if exclusions is None else excluded_periods(exclusions, series, sales.shape[1], before, tally)
    )
    if is_open or listed or out is not None or excluded is not None:
        panel = availability.without_unavailable(panel, out, excluded, starts, seen, spec.keys, tally)
    count_rows(spec, scratch, panel, seen, shard)
    if before is not None and (before >= 0).any():
        panel = succession.joined(panel, before)
    write_panel(folder, shard_name(shard), panel)
    return tally


def _compare_copies(
    spec: DataSpec,
    periods: Periods,
    series: pa.Table,
    name: str,
    copies: list[tuple[Join, ShardRows]],
    tally: Tally,
) -> None:
    timeline, ahead = periods.timeline, name in [*spec.known, spec.open]

    def used(days: np.ndarray) -> np.ndarray:
        period = periods.of(days) if ahead else periods.of_observed(days)
        return (period >= 0) & (period < timeline.length + timeline.horizon * ahead)

    for (join, rows), (other, other_rows) in combinations(copies, 2):
        if found := disagreement(rows, other_rows, name, used):
            row, day, mine, theirs = found
            tally.problems[f"copies {name}"] = (
                f"Column {name!r} is in both {join.table.location} and {other.table.location}, and they "
                f"disagree: for {naming(row_at(series, row, spec.keys))} on {as_date(day)}, it is {mine!r} "
                f"and {theirs!r}. Correct one, or keep the column in one table."
            )


def _by_period(
    spec: DataSpec, periods: Periods, series: pa.Table, name: str, join: Join, rows: ShardRows, tally: Tally
) -> ShardRows:
    """The rows of a table of ranges become one for each period. Others stay as they are."""
    if not join.table.ranged:
        return rows
    width, fill = (
        periods.timeline.length + periods.timeline.horizon * (name in spec.known),
        spec.fill.get(name),
    )
    if (
        join.table.span
        and join.table.span.end
        and len(late := ranges.overlapping(rows, name, periods, width))
    ):
        who = naming(row_at(series, int(np.argmax(rows.index == rows.row[late[0]])), spec.keys))
        deepest = isinstance(fill, int | float) and name not in join.table.labels
        rule = f"the value furthest from {fill:g}" if deepest else "the one that started last"
        tally.warnings[f"overlap {name}"] = (
            f"{join.table.location}: ranges of {name!r} overlap, such as the one for {who} "
            f"{span_text(rows.day[late[0]], ranges.last_days(rows)[late[0]])}. Where they do, {rule} holds."
        )
    return ranges.by_period(rows, name, periods, width, fill)


def _flags(periods: Periods, name: str, copies: list[tuple[Join, ShardRows]]) -> list[tuple[ShardRows, bool]]:
    """Each table's rows of a flag, and whether one speaks for its whole period."""
    width = periods.timeline.length + periods.timeline.horizon
    return [
        (ranges.by_day(rows, name, periods, width), False) if join.table.ranged else (rows, join.by_period)
        for join, rows in copies
    ]


def _latest_only(spec: DataSpec, rows: ShardRows, periods: Periods) -> tuple[ShardRows, int]:
    """With `data.overlap: latest`, the sales that no later file has too; and how many rows were dropped."""
    if spec.overlap != "latest" or rows.file is None:
        return rows, 0
    sold = np.flatnonzero(cells.present(rows.values[spec.target]) & (rows.day <= periods.last_day))
    dropped = sold[overlap.superseded(rows.row[sold], rows.day[sold], rows.file[sold])]
    return rows.take(np.flatnonzero(~cells.occupied(dropped, len(rows.day)))), len(dropped)


def _sales(
    spec: DataSpec, periods: Periods, rows: ShardRows, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Tally]:
    """The sales, which cells have a row, and the figures."""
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
        unknown_periods=int(np.maximum(shape[1] - starts, 0).sum()) - observed,
        negative_totals=negative,
        negative_rows=int(np.count_nonzero(values < 0)),
        empty_targets=len(blank),
        never_sold=int((~(sales > 0).any(axis=1)).sum()),
    )
    tally = Tally(sums.sum(axis=0), seen.sum(axis=0), bool((sums == np.rint(sums)).all()), counts)
    if spec.overlap is None and rows.file is not None and tally.period_series.sum() < len(cell):
        tally.sharing = overlap.compare_files(rows.row[given], rows.day[given], rows.file[given], values)
    return sales, seen, tally


def _count_dormant(panel: Panel, starts: np.ndarray, keys: list[str], tally: Tally) -> None:
    """Series that have not sold for a year, other than those that the assortment provides for."""
    # A period more than a year, so that an item which sells on one date of each year is not counted.
    length, year = panel.timeline.length, panel.timeline.year + 1
    dormant = (starts <= length - year) & ~(panel.sales[:, -year:] > 0).any(axis=1)
    if panel.listed:
        always = panel.listed.values[:, -panel.timeline.horizon - year :].min(axis=1) > 0
        dormant &= always[panel.listed.index]
    rows = np.flatnonzero(dormant)
    if len(rows):
        tally.counts["dormant_series"] = len(rows)
        tally.examples["dormant"] = [naming(row_at(panel.series, row, keys)) for row in rows[:EXAMPLES]]
