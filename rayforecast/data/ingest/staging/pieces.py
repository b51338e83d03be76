"""Phase 1: check a piece of a table, and stage it as numbers.

A dated piece becomes `ids/` (its distinct keys and attributes, each with its first day) and `rows/`
(id, day, and a column for each value). An undated piece is kept whole under `ids/`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import compact, extreme, groups
from rayforecast.data.ingest.findings import Findings, as_day, counted, quoted, too_many_labels
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import FIRST_DAY, LAST_DAY, LAST_SALE, SOLD_ROWS, Scratch
from rayforecast.data.ingest.staging.date_codes import dated_by_codes
from rayforecast.data.ingest.staging.labels import count_labels
from rayforecast.data.ingest.staging.spans import ALWAYS, FOREVER, read_spans
from rayforecast.data.readers.source import Piece, Rows, Source
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec, RangeColumns
from rayforecast.job.limits import MAX_LABELS
from rayforecast.job.schema import Job

# Far below the range of float32, so that sums and squares of sales stay finite.
LARGEST = 1e18
_SKIP = "data.skip_empty_keys"
_MIXER = np.uint64(0xBF58476D1CE4E5B9)
"""From SplitMix64."""
_NEVER = np.iinfo(np.int32).min


@dataclass(frozen=True)
class Staged:
    name: str | None
    """The name of its files; None if the piece gave no rows."""
    findings: Findings
    readable: bool = True
    last_days: dict[str, int] = field(default_factory=dict)
    """For each known column, the last day that it covers."""
    sold_rows: int = 0
    """Rows with a target value, up to the cutoff."""
    sold_days: tuple[int, int] | None = None
    """The first and last day of those rows."""
    last_sale: int | None = None
    """The last day with a target value, whatever the cutoff."""
    rows: int = 0
    extras: list[str] = field(default_factory=list)
    """The kinds of file that it has beside `ids` and `rows`."""
    digest: int = 0
    """Its part of `Dataset.sales_digest`."""


@dataclass(frozen=True)
class PieceTask:
    table: Table
    source: Source
    piece: Piece
    name: str


def stage_piece(job: Job, scratch: Scratch, task: PieceTask) -> Staged:
    spec, table = job.data, task.table
    try:
        rows = task.source.read(task.piece)
        if table.span:
            rows = _with_spans(rows, table, table.span, spec, task.source)
    except DataError as error:
        return Staged(None, Findings([str(error)]), readable=False)
    findings = Findings(warnings=list(rows.warnings))
    checked = _checked(rows, table, spec, findings)
    if table.codes:
        checked, first, last = dated_by_codes(checked, scratch, table, findings)
        checked = _with_days(checked, spec, first, last)
    if not len(checked):
        return Staged(None, findings)
    if not table.dated:
        scratch.write(f"ids/{task.name}", checked.select(table.identity))
        return Staged(task.name, findings)
    days = checked[spec.date].cast(pa.int32()).to_numpy()
    sold, traded = np.zeros(len(days), bool), days[:0]
    extras, last_sale, digest = {}, None, 0
    if table.is_sales:
        sold = checked[spec.target].is_valid().to_numpy()
        last_sale = int(days[sold].max()) if sold.any() else None
        digest = _digest(days[sold], checked[spec.target].to_numpy()[sold])
        sold = sold & (days <= as_day(job.cutoff)) if job.cutoff else sold
        by_day = pc.value_counts(pa.array(days[sold]))
        traded = by_day.field("values").to_numpy()
        extras["days"] = pa.table({"day": traded, "rows": by_day.field("counts")})
    if spec.frequency != "day" and (flags := [name for name in table.values if name in spec.flags]):
        given = np.logical_or.reduce([checked[name].is_valid().to_numpy() for name in flags])
        positive = np.logical_or.reduce([checked[name].to_numpy() > 0 for name in flags])
        marked = np.unique(2 * days[given] + positive[given])
        extras["flags"] = pa.table({"day": marked // 2, "positive": marked % 2})
    ids, firsts = groups(checked, table.identity)
    identity = {name: checked[name].take(firsts) for name in table.identity}
    identity[FIRST_DAY] = extreme(np.minimum, days, ids, firsts)
    if table.is_sales and (table.identity != spec.keys or spec.assortment):
        identity[LAST_SALE] = extreme(np.maximum, np.where(sold, days, _NEVER), ids, firsts)
    if table.is_sales and spec.merge_similar_keys:
        identity[SOLD_ROWS] = np.bincount(ids[sold], minlength=len(firsts))
    scratch.write(f"ids/{task.name}", pa.table(identity))
    values = {name: _narrow(checked[name]) for name in table.values}
    for name in (name for name in table.labels if name in values and name in spec.known):
        if len(labels := values[name].dictionary) > MAX_LABELS:
            findings.problems.append(too_many_labels(table.location, name, labels[:3].to_pylist()))
        counts = count_labels(values[name], days, sold if table.is_sales else np.ones(len(days), bool))
        extras[f"labels{table.values.index(name)}"] = counts
    numbered = {f"v{number}": column for number, column in enumerate(values.values())}
    if LAST_DAY in checked.column_names:
        numbered["last"] = checked[LAST_DAY]
    scratch.write(f"rows/{task.name}", pa.table({"id": ids, "day": days, **numbered}))
    for kind, extra in extras.items():
        scratch.write(f"{kind}/{task.name}", extra)
    last_days = _last_days(checked, checked[LAST_DAY].to_numpy() if table.codes else days, table, spec)
    span = (int(traded.min()), int(traded.max())) if len(traded) else None
    sold_rows = int(np.count_nonzero(sold))
    return Staged(
        task.name, findings, True, last_days, sold_rows, span, last_sale, len(days), list(extras), digest
    )


def _digest(days: np.ndarray, values: np.ndarray) -> int:
    """A sum over the rows, so that their order and their files make no difference."""
    mixed = (days.astype(np.uint64) << np.uint64(32) | values.astype(np.float32).view(np.uint32)) * _MIXER
    return int((((mixed ^ mixed >> np.uint64(29)) * _MIXER) >> np.uint64(32)).sum())


def _with_spans(rows: Rows, table: Table, span: RangeColumns, spec: DataSpec, source: Source) -> Rows:
    first, last = read_spans(rows, span.start, span.end, source.request)
    if len(undated := np.flatnonzero((first == ALWAYS) & (last == FOREVER))):
        holds = "at all times" if span.end else "until the first that has one"
        others = f" (and {counted(len(undated) - 1, 'more row')})" if len(undated) > 1 else ""
        warning = f"{rows.where(int(undated[0]))} has no date{others}, so it holds {holds}."
        rows = replace(rows, warnings=[*rows.warnings, warning])
    if len(
        blank := np.flatnonzero(np.all([rows.table[n].is_null(nan_is_null=True) for n in table.values], 0))
    ):
        others = f" (and {counted(len(blank) - 1, 'more row')})" if len(blank) > 1 else ""
        warning = f"{rows.where(int(blank[0]))} has no value in {quoted(table.values)}{others}."
        rows = replace(rows, warnings=[*rows.warnings, warning])
    return replace(rows, table=_with_days(rows.table, spec, first, last if span.end else None))


def _with_days(rows: pa.Table, spec: DataSpec, first: np.ndarray, last: np.ndarray | None) -> pa.Table:
    rows = rows.select([name for name in rows.column_names if name != spec.date])
    rows = rows.append_column(spec.date, pa.array(first, pa.int32()))
    return rows if last is None else rows.append_column(LAST_DAY, pa.array(last, pa.int32()))


def _checked(rows: Rows, table: Table, spec: DataSpec, findings: Findings) -> pa.Table:
    """The sound rows. Each other row is a problem, but for those that the job asks to leave out."""
    data, faults = rows.table, []
    placing = [name for name in table.identity if name in spec.keys]
    if table.dated:
        placing = [*(table.codes or [spec.date]), *(placing if table.is_sales else table.identity)]
    for name in placing:
        if data[name].null_count and name not in table.links:
            remedy = "Fill it in, or remove the row."
            if name in spec.keys:
                remedy = "" if spec.skip_empty_keys else f"{remedy} To leave out such rows, set {_SKIP}."
            faults.append((data[name].is_null(), f"{name!r} is empty", remedy))
    for name in [*table.identity, *table.values]:
        if name not in table.labels:
            data = data.set_column(data.column_names.index(name), name, _without_nan(data[name]))
            huge = pc.greater(pc.abs(data[name]), LARGEST).fill_null(False)
            if pc.any(huge).as_py():
                value = data[name].filter(huge)[0].as_py()
                faults.append((huge, f"{name!r} is {value:g}", f"Give a number below {LARGEST:g}, or none."))
    if not faults:
        return data
    bad = np.zeros(len(data), bool)
    for mask, fault, remedy in faults:
        found = np.flatnonzero(mask.to_numpy())
        bad[found] = True
        others = f" (and {counted(len(found) - 1, 'more row')})" if len(found) > 1 else ""
        text = f"{rows.where(int(found[0]))}: {fault}{others}."
        if remedy:
            findings.problems.append(f"{text} {remedy}")
        else:
            units = pc.sum(data[spec.target].take(found)).as_py() if table.is_sales else None
            lost = f", with {units:,.10g} in {spec.target!r}" if units else ""
            findings.warnings.append(f"{text} By {_SKIP}, {counted(len(found), 'row')} left out{lost}.")
    return data.filter(pa.array(~bad))


def _without_nan(column: pa.ChunkedArray) -> pa.ChunkedArray:
    nan = pc.is_nan(column)
    return pc.if_else(nan, None, column) if pc.any(nan).as_py() else column


def _narrow(column: pa.ChunkedArray) -> pa.Array:
    """Numbers take half the room where float32 holds them exactly."""
    if pa.types.is_dictionary(column.type):
        return compact(column)
    wide = column.to_numpy()
    narrow = wide.astype(np.float32)
    return pa.array(narrow if np.array_equal(narrow, wide, equal_nan=True) else wide)


def _last_days(rows: pa.Table, days: np.ndarray, table: Table, spec: DataSpec) -> dict[str, int]:
    """An empty cell covers its day where emptiness has a meaning: no label, or the value of `fill`."""
    last = {}
    for name in (name for name in table.values if name in spec.known):
        blanks_count = spec.fill.get(name) != "forward" and (name in spec.fill or name in table.labels)
        covered = (
            days if blanks_count or not rows[name].null_count else days[rows[name].is_valid().to_numpy()]
        )
        if len(covered):
            last[name] = int(covered.max())
    return last
