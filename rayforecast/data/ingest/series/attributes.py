"""What is fixed for a series: from the sales rows, and from the tables without a date."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import extreme, groups, match, ranks, row_at, take
from rayforecast.data.ingest.findings import Findings, naming, no_history, quoted, unsold_noun
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import FIRST_DAY, LAST_SALE
from rayforecast.data.ingest.series.part_findings import Cases, PartFindings
from rayforecast.job.data import DataSpec

Origins = dict[str, tuple[str, list[str]]]
"""For each attribute, the table that it came from, and the columns that name its row there."""


@dataclass(frozen=True)
class Joined:
    """How a table without dates met one part's series."""

    table: Table
    on: list[str]
    lacking: Cases
    """The series that it has no row for."""
    unsold: Cases
    """Its rows that have no series, if it is joined on keys alone."""


def series_of_sales(seen: pa.Table, sales: Table, spec: DataSpec, findings: PartFindings) -> pa.Table:
    """One row a series, from the distinct keys and attributes of the sales, each with its first day."""
    series, firsts = groups(seen, spec.keys)
    starts = extreme(np.minimum, seen[FIRST_DAY].to_numpy(), series, firsts)
    columns = {key: seen[key].take(firsts) for key in spec.keys}
    for name in (name for name in sales.identity if name not in spec.keys):
        chosen, varying = _newest(series, len(firsts), seen[LAST_SALE].to_numpy(), ranks(seen[name]))
        columns[name] = take(seen[name], chosen)
        changing = Cases.of(seen, spec.keys, firsts[varying])
        findings.count(f"changing {name}", changing, partial(_changing, sales.location, name))
    if spec.assortment:
        columns[LAST_SALE] = extreme(np.maximum, seen[LAST_SALE].to_numpy(), series, firsts)
    return pa.table({**columns, FIRST_DAY: starts})


def _changing(location: str, name: str, cases: Cases) -> Findings:
    text = f"{location}: {name!r} changes within {cases.count:,} series, such as {cases.example}."
    return Findings(warnings=[f"{text} Each takes its newest value."])


def _newest(
    series: np.ndarray, count: int, days: np.ndarray, rank: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' row of the value that it last sold under, or -1; and the series with several values."""
    rows = np.flatnonzero(rank >= 0)
    rows = rows[np.lexsort((rank[rows], days[rows], series[rows]))]
    last = rows[np.diff(series[rows], append=count) != 0]
    chosen = np.full(count, -1)
    chosen[series[last]] = last
    return chosen, np.unique(series[rows[rank[rows] != rank[chosen[series[rows]]]]])


def join_undated(
    series: pa.Table, tables: list[tuple[Table, pa.Table]], spec: DataSpec, findings: Findings
) -> tuple[pa.Table, Origins, list[Joined]]:
    """Join each table once the columns that single out its rows are there, whatever order they are in."""
    origins: Origins = dict.fromkeys(series.column_names, (spec.sales, spec.keys))
    pending, joins = list(tables), []
    while ready := [i for i, (table, _) in enumerate(pending) if _shared(table, series)]:
        unique = (i for i in ready if _duplicate(series, *pending[i]) is None)
        table, rows = pending.pop(next(unique, ready[0]))
        on = _shared(table, series)
        added = [name for name in table.identity if name not in series.column_names]
        if not added:
            findings.warnings.append(
                f"{table.location} is not used: it adds no column that the job names. See data.static."
            )
            continue
        found = _join(series, table, rows, findings)
        lacking = Cases.of(series, on, np.flatnonzero(found < 0))
        joins.append(Joined(table, on, lacking, unsold_rows(rows, series, on, spec)))
        for name in added:
            series, origins[name] = series.append_column(name, take(rows[name], found)), (table.location, on)
    findings.problems += [
        f"{table.location} cannot be joined: it has no key ({quoted(spec.keys)}), no {spec.date!r} and no "
        "attribute of another table. Give its join column the name that the sales use."
        for table, _ in pending
    ]
    return series, origins, joins


def _shared(table: Table, series: pa.Table) -> list[str]:
    """A column that the job does not name is joined on only for want of any other."""
    shared = [name for name in table.identity if name in series.column_names]
    return [name for name in shared if name not in table.links] or shared


def _duplicate(series: pa.Table, table: Table, rows: pa.Table) -> np.ndarray | None:
    """The first two rows of the table that one series would join, if any would."""
    on = _shared(table, series)
    group, firsts = groups(rows, on)
    repeated = firsts[np.bincount(group, minlength=len(firsts)) > 1]
    joined = repeated[match(rows.take(repeated), series, on) >= 0] if len(repeated) else repeated
    return np.flatnonzero(group == group[joined[0]])[:2] if len(joined) else None


def _join(series: pa.Table, table: Table, rows: pa.Table, findings: Findings) -> np.ndarray:
    on = _shared(table, series)
    if (twice := _duplicate(series, table, rows)) is not None:
        first, second = (naming(row_at(rows, row, table.identity)) for row in twice)
        findings.problems.append(
            f"{table.location} has duplicate rows for {naming(row_at(rows, twice[0], on))}: ({first}) and "
            f"({second}). The join would multiply the sales. Keep one row for each {quoted(on)}."
        )
    return match(series, rows, on)


def unsold_rows(rows: pa.Table, series: pa.Table, on: list[str], spec: DataSpec) -> Cases:
    if spec.assortment or not set(on) <= set(spec.keys):
        return Cases()
    unsold = rows.filter(pa.array(match(rows, series, on) < 0))
    return Cases.of(unsold, on, groups(unsold, on)[1]) if len(unsold) else Cases()


def join_findings(joined: Joined, total: int, mismatch: str, spec: DataSpec) -> Findings:
    """`joined` is for the whole chain, which has `total` series."""
    findings, location, on = Findings(), joined.table.location, joined.on
    lacking, unsold = joined.lacking, joined.unsold
    if lacking.count == total:
        findings.problems.append(mismatch)
    elif lacking.count:
        findings.warnings.append(
            f"{location} has no row for {lacking.count:,} of {total:,} series, such as {lacking.example}. "
            "Their attributes from it are left empty."
        )
    if unsold.count and lacking.count < total:
        noun = unsold_noun(on, spec.keys, unsold.count)
        findings.warnings.append(no_history(location, unsold.count, unsold.examples, noun))
    matched = f"{total - lacking.count:,} of {total:,} series"
    findings.facts.append(("Join", f"{location} on {', '.join(on)}: matches {matched}"))
    return findings


def no_match(table: Table, on: list[str], rows: pa.Table, series: pa.Table) -> str:
    return (
        f"{table.location} matches no series: it has {naming(row_at(rows, 0, on))} where the series have "
        f"{naming(row_at(series, 0, on))}. Keys are compared as text, so spell them alike, "
        "or take the table out of data.tables."
    )
