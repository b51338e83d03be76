"""What can be settled only for the whole chain: its checks, and the columns that each table is joined on.

It reads the representatives that each part chose, so it holds a row for each store and item, not each series.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import concatenate, match, row_at
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import Findings, naming
from rayforecast.data.ingest.scratch import Scratch
from rayforecast.data.ingest.series.attributes import Joined, join_findings, no_match, unsold_rows
from rayforecast.data.ingest.series.checks import check_chain
from rayforecast.data.ingest.series.part_findings import Cases
from rayforecast.data.ingest.series.parts import Parts, TableIds, representatives
from rayforecast.data.ingest.series.series_list import SHARD, Listed, SeriesLister
from rayforecast.data.ingest.series.slots import Join, number_slots
from rayforecast.data.ingest.staging.labels import common_labels


def settle_joins(lister: SeriesLister, listed: list[Listed]) -> tuple[list[Join], Findings]:
    """A join for each dated table, which has its `homes` only if the parts share the table."""
    series, origins, findings = _representatives(lister, listed), listed[0].origins, Findings()
    total = sum(sum(part.shard_sizes) for part in listed)
    for joins in zip(*(part.joins for part in listed), strict=True):
        findings.add(_undated_findings(lister, joins, series, total))
    check_chain(series, origins, lister.spec, findings)
    shards = sum(len(part.shard_sizes) for part in listed)
    dated = [ids for ids in lister.tables if ids.table.dated and set(ids.table.identity) <= origins.keys()]
    return [_join(lister, ids, series, shards, findings) for ids in dated], findings


def _representatives(lister: SeriesLister, listed: list[Listed]) -> pa.Table:
    """In the order of the series, with `SHARD` counted over the whole chain."""
    columns, first = lister.chain_columns(listed[0].origins, listed[0].joins), 0
    merged: list[pa.Table] = []
    for number, part in enumerate(listed):
        rows = lister.scratch.read(f"chosen/{number}")
        rows = rows.drop_columns(SHARD).append_column(SHARD, pa.array(rows[SHARD].to_numpy() + first))
        merged = [representatives(concatenate([*merged, rows]), columns)]
        first += len(part.shard_sizes)
    return merged[0]


def _undated_findings(
    lister: SeriesLister, joins: tuple[Joined, ...], series: pa.Table, total: int
) -> Findings:
    table, on, scratch = joins[0].table, joins[0].on, lister.scratch
    ids = next(each for each in lister.tables if each.table.number == table.number)
    if lister.parts.divide(table):
        unsold = sum((each.unsold for each in joins), Cases())
    else:
        unsold = unsold_rows(concatenate(list(ids.pieces(scratch))), series, on, lister.spec)
    whole = replace(joins[0], lacking=sum((each.lacking for each in joins), Cases()), unsold=unsold)
    return join_findings(whole, total, no_match(table, on, next(ids.pieces(scratch)), series), lister.spec)


def _join(lister: SeriesLister, ids: TableIds, series: pa.Table, shards: int, findings: Findings) -> Join:
    spec, scratch, table, parts = lister.spec, lister.scratch, ids.table, lister.parts
    on, sizes = _join_columns(lister, ids, series, findings), np.zeros(shards, int)
    if not parts.divide(table):
        parts, sizes = Parts(parts.key), number_slots(scratch, series, ids, on, 0, shards)[1]
    mismatch = no_match(table, on, next(ids.pieces(scratch)), series)
    flagged = spec.frequency != "day" and set(table.values) & set(spec.flags)
    by_period = not flagged or _flags_by_period(scratch, lister.periods, ids.names)
    common = {
        name: common_labels(scratch, ids.names, number)
        for number, name in enumerate(table.values)
        if name in table.labels and name in spec.known
    }
    return Join(table, on, mismatch, by_period, common, parts, np.cumsum([0, *sizes]), np.zeros(1, int))


def _join_columns(lister: SeriesLister, ids: TableIds, series: pa.Table, findings: Findings) -> list[str]:
    """Two tables may each have a `name` by chance. An unnamed column joins only if its values agree."""
    spec, table = lister.spec, ids.table
    on = spec.keys if table.is_sales else table.identity
    events = all(name in spec.known and name in [*table.labels, *spec.sparse] for name in table.values)
    doubtful = [*table.links, *(spec.static if events and not set(on) & set(spec.keys) else [])]
    chance = [
        name
        for name in on
        if name in doubtful
        and all((match(piece, series, [name]) < 0).all() for piece in ids.pieces(lister.scratch))
    ]
    # So may a list of events and the stores each have a `type`.
    findings.warnings += [
        f"{table.location} is not joined on {name!r}: it has "
        f"{naming(row_at(next(ids.pieces(lister.scratch)), 0, [name]))}, and no value that a series has. Its "
        "rows apply to all series. If the two columns mean the same, spell their values alike."
        for name in chance
        if name not in table.links
    ]
    return [name for name in on if name not in chance]


def _flags_by_period(scratch: Scratch, periods: Periods, names: list[str]) -> bool:
    """Whether a row of `data.open` or `data.in_stock` speaks for its whole period, and not for one day."""
    marked = pa.concat_tables(scratch.read(f"flags/{name}") for name in names)
    days = np.unique(marked["day"].to_numpy())
    period = periods.of(days)
    if periods.stamped and (periods.timeline.dates(period).astype(int) == days).all():
        return True
    # A list of closed days alone may well have one in each period.
    return bool(marked["positive"].to_numpy().any()) and len(np.unique(period)) == len(days)
