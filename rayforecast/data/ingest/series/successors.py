"""`data.assortment.replaces`: which series is an earlier one under a new code."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import as_text, groups, match, take
from rayforecast.data.ingest.findings import Findings
from rayforecast.data.ingest.series.assortment import Assortment
from rayforecast.data.ingest.series.part_findings import Cases, PartFindings
from rayforecast.errors import DataError
from rayforecast.panel.panel import first_codes


def check_replacements(assortment: Assortment, column: str, key: str) -> None:
    """Raises `DataError` unless each code has at most one before it and one after it, and none is its own."""
    if key not in assortment.on:
        raise DataError(
            f"{assortment.source.location} has no column {key!r}, whose values data.assortment.replaces "
            "names. Give it a row for each new code."
        )
    rows, on = _replacing(assortment, column), assortment.on
    new = assortment.rows.take(rows)
    old = _renamed(new, key, new[column])
    for one, other, fault in (
        (new, old, "{named} also replaces another code ({first}). Name one, and give the other an end."),
        (
            old,
            new,
            "{old!r} is also replaced by another code ({first}). Name one, and use `like` for the rest.",
        ),
    ):
        group, firsts = groups(one, on)
        values = groups(other, [key])[0]
        for bad in np.flatnonzero(values != values[firsts[group]])[:1].tolist():
            row, first = int(rows[bad]), assortment.where(int(rows[firsts[group[bad]]]))
            text = fault.format(named=assortment.named(row), old=new[column][bad].as_py(), first=first)
            raise DataError(f"{assortment.where(row)}: {text}")
    before = match(old, new, on)
    for row in rows[before[first_codes(before)] >= 0][:1].tolist():
        raise DataError(
            f"{assortment.where(row)}: by {column!r}, {assortment.named(row)} replaces itself, or a code "
            "that replaces it. Name the old code in the row of the new one only."
        )


def _replacing(assortment: Assortment, column: str) -> np.ndarray:
    return np.flatnonzero(assortment.rows[column].is_valid().to_numpy())


def _renamed(rows: pa.Table, key: str, values: pa.ChunkedArray) -> pa.Table:
    return rows.set_column(rows.column_names.index(key), key, as_text(values))


def predecessors(
    series: pa.Table, assortment: Assortment, column: str, keys: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """For each series: the one that it replaces, and the row of the assortment that says so. -1 for none."""
    rows, before = _replacing(assortment, column), np.full(len(series), -1, np.int32)
    if not len(rows) or not len(series):
        return before, before
    said = np.append(rows, -1)[match(series, assortment.rows.take(rows), assortment.on)]
    if len(named := np.flatnonzero(said >= 0)):
        old = _renamed(series.select(keys).take(named), keys[-1], assortment.rows[column].take(said[named]))
        before[named] = match(old, series, keys)
    return before, said


def without_strangers(
    series: pa.Table,
    wanted: np.ndarray,
    assortment: Assortment,
    column: str,
    keys: list[str],
    findings: PartFindings,
) -> pa.Table:
    """A row for a new code lists it in every store, but it goes only to those that had the old one.

    The series that `wanted` marks have sales or plans of their own, and stay. If no store had the old code,
    the new one is a launch.
    """
    before, said = predecessors(series, assortment, column, keys)
    orphans = (said >= 0) & ~np.isin(said, said[before >= 0])
    rows = np.unique(said[orphans])
    places = pa.table(
        {"place": [assortment.where(row) for row in rows.tolist()]}, pa.schema({"place": pa.string()})
    )
    places = places.append_column(column, assortment.rows[column].take(rows))
    findings.count(
        "replaces", Cases.of(places, ["place", column], np.arange(len(rows))), partial(_orphaned, column)
    )
    return series.filter(wanted | orphans | (said < 0) | (before >= 0))


def _orphaned(column: str, cases: Cases) -> Findings:
    first, more = cases.first[0], f" There are {cases.count:,} such rows." * (cases.count > 1)
    text = f"{first['place']}: {column!r} is {first[column]!r}, which names no series."
    return Findings(warnings=[f"{text}{more} No history is taken over. Spell it as the sales do."])


def with_inherited(series: pa.Table, before: np.ndarray, attributes: list[str]) -> pa.Table:
    """An attribute that a new code lacks is that of the code before it."""
    for name in (name for name in attributes if name in series.column_names):
        column, source = series[name], np.arange(len(series))
        empty = pc.is_null(column, nan_is_null=True).to_numpy()
        while (lacking := empty[source] & (before[source] >= 0)).any():
            source[lacking] = before[source[lacking]]
        series = series.set_column(series.column_names.index(name), name, take(column, source))
    return series
