"""`data.assortment`: which series are on sale when, those that have never sold included."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import compact, concatenate, groups, match, pairs, ranks, row_at, take
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import Findings, counted, naming, quoted
from rayforecast.data.ingest.scratch import FIRST_DAY, LAST_DAY, LAST_SALE, Scratch
from rayforecast.data.ingest.series.part_findings import Cases, PartFindings
from rayforecast.data.ingest.series.parts import Parts
from rayforecast.data.ingest.series.similar_keys import Spellings
from rayforecast.data.ingest.staging.spans import ALWAYS, FOREVER, NO_DATE, read_spans, span_text
from rayforecast.data.readers.parts import place_in
from rayforecast.data.readers.source import Source, open_source
from rayforecast.errors import DataError
from rayforecast.job.data import AssortmentSpec, DataSpec
from rayforecast.panel.panel import LIKE
from rayforecast.platform.runtime.workers import Workers
from rayforecast.section import suggestion

_ACTIVE_DAYS = 366
"""A store or item without a row of sales for longer than this takes no part in a launch."""
_LAUNCH_DAYS = 28
"""For this long after its start, a launch is still expected in the stores that have yet to sell it."""
_FILE, _PIECE, _NUMBER = "assortment", "\0piece", "\0number"


@dataclass(frozen=True)
class Assortment:
    """The table's rows, checked."""

    source: Source
    on: list[str]
    """The keys that it has."""
    rows: pa.Table
    first: np.ndarray
    last: np.ndarray
    places: np.ndarray
    """[rows, 2]: each row's piece, and its number there."""

    def where(self, row: int) -> str:
        piece, number = self.places[row].tolist()
        return str(place_in(self.source.pieces[piece], number))

    def named(self, row: int) -> str:
        return naming(row_at(self.rows, row, self.on))

    def write(self, scratch: Scratch, parts: Parts) -> None:
        rows, more = self.rows, (self.first, self.last, *self.places.T)
        for name, values in zip((FIRST_DAY, LAST_DAY, _PIECE, _NUMBER), more, strict=True):
            rows = rows.append_column(name, pa.array(values))
        batches = (parts if parts.key in self.on else Parts(parts.key)).batches(rows)
        scratch.write_batches(_FILE, batches[0].schema, batches)

    @classmethod
    def read(cls, scratch: Scratch, source: Source, keys: list[str], parts: Parts, part: int) -> Assortment:
        """The rows that bear on one part."""
        on, own = _keys_of(source, keys), [FIRST_DAY, LAST_DAY, _PIECE, _NUMBER]
        rows = pa.Table.from_batches(scratch.read_batches(_FILE, [part if parts.key in on else 0]))
        first, last, *places = (rows[name].to_numpy() for name in own)
        return cls(source, on, rows.drop_columns(own), first, last, np.stack(places, axis=1))


def _keys_of(source: Source, keys: list[str]) -> list[str]:
    return [key for key in keys if key in source.columns]


def open_assortment(spec: DataSpec, listing: AssortmentSpec, workers: Workers) -> Source:
    """Raises `DataError` if the table lacks a column."""
    named = {role: name for role in ("start", "end", "like", "replaces") if (name := getattr(listing, role))}
    roles = {"known": [], "observed": [], "events": [], "group": [*spec.group, *named.values()]}
    source = open_source(listing.table, spec.model_copy(update={"date": NO_DATE, **roles}), workers)
    for role, name in named.items():
        if name not in source.columns:
            raise DataError(
                f"{listing.table} has no column {name!r}, which data.assortment.{role} names. "
                f"{suggestion(name, source.header)}"
            )
    if not _keys_of(source, spec.keys):
        raise DataError(
            f"{listing.table} has none of the keys ({quoted(spec.keys)}): it has {quoted(source.header)}. "
            "Give its key columns the names that the sales use."
        )
    return source


def read_assortment(
    spec: DataSpec, listing: AssortmentSpec, source: Source, spellings: Spellings | None, findings: Findings
) -> Assortment:
    """Raises `DataError` for an empty key, an end before its start, or ranges that overlap."""
    on = _keys_of(source, spec.keys)
    tables, spans, places = [], [], []
    for number, piece in enumerate(source.pieces):
        rows = source.read(piece)
        findings.add(Findings(warnings=rows.warnings))
        for key in (key for key in on if rows.table[key].null_count):
            empty = pc.index(rows.table[key].is_null(), True).as_py()
            raise DataError(f"{rows.where(empty)}: {key!r} is empty. Fill it in, or remove the row.")
        like = {name: spec.keys[-1] for name in (listing.like, listing.replaces) if name}
        tables.append(spellings.applied(rows.table, like) if spellings else rows.table)
        spans.append(read_spans(rows, listing.start, listing.end, source.request))
        places.append(np.stack([np.full(len(rows.table), number), np.asarray(rows.numbers, int)], axis=1))
    if not sum(map(len, tables)):
        raise DataError(f"{source.location} has no rows. Check the export.")
    first, last = np.concatenate(spans, axis=1)
    assortment = Assortment(source, on, concatenate(tables), first, last, np.concatenate(places))
    if listing.start or listing.end:
        _refuse_overlaps(assortment)
    return assortment


def _refuse_overlaps(assortment: Assortment) -> None:
    group, first, last = groups(assortment.rows, assortment.on)[0], assortment.first, assortment.last
    order = np.lexsort((first, group))
    before, after = order[:-1], order[1:]
    if len(bad := np.flatnonzero((group[before] == group[after]) & (first[after] <= last[before]))):
        one, other = int(before[bad[0]]), int(after[bad[0]])
        more = f" There are {len(bad):,} such overlaps." * (len(bad) > 1)
        raise DataError(
            f"{assortment.where(other)}: {assortment.named(other)} is listed "
            f"{span_text(int(first[other]), int(last[other]))}, which overlaps its range "
            f"{span_text(int(first[one]), int(last[one]))} ({assortment.where(one)}).{more} "
            "Join the two ranges, or end one before the other starts."
        )


def deciding_columns(series: pa.Table, source: Source, keys: list[str]) -> list[list[str]]:
    """Of other parts, `new_series` and `with_likes` need only a series for each combination of these."""
    on = _keys_of(source, keys)
    others = [key for key in keys if key not in on]
    attributes = [name for name in series.column_names if name not in [*keys, FIRST_DAY, LAST_SALE]]
    by_key = [[key, *more] for key in keys for more in [[], *([name] for name in attributes)]]
    return by_key + ([on, others] if others else [])


def new_series(
    series: pa.Table,
    late: pa.Table,
    assortment: Assortment,
    spec: DataSpec,
    periods: Periods,
    is_mine: Callable[[pa.Table], np.ndarray],
    findings: PartFindings,
) -> pa.Table:
    """One part's series that are listed and have no history, with the columns of `series`.

    `series` has sold: the part's own, and representatives of the others. `late` has the series whose first
    row is after the cutoff, with their attributes.
    """
    rows, on = assortment.rows, assortment.on
    others = [key for key in spec.keys if key not in on]
    launching = match(rows, series, on) < 0
    if others:
        launching |= assortment.first > periods.last_day - _LAUNCH_DAYS
    new = rows.select(on).filter(pa.array(launching))
    new = new.take(groups(new, on)[1])
    if others:
        active = series.filter(pa.array(series[LAST_SALE].to_numpy() > periods.last_day - _ACTIVE_DAYS))
        active = active if len(active) else series
        each = groups(active, others)[1]
        new = new.take(np.repeat(np.arange(len(new)), len(each)))
        for key in others:
            new = new.append_column(key, active[key].take(np.resize(each, len(new))))
        planned = late.select(new.column_names).filter(pa.array(match(late, rows, on) >= 0))
        new = concatenate([new, planned])
        new = new.filter(is_mine(new))
        new = new.take(groups(new, spec.keys)[1])
        new = new.filter(pa.array(match(new, series, spec.keys) < 0))
    if not len(new):
        return series.slice(0, 0)
    # A series' gaps are counted from its first day, which here is its first on sale after the cutoff.
    mine, theirs = pairs(new, rows, on)
    listed = assortment.first[theirs]
    overdue = np.unique(mine[(listed > ALWAYS) & (listed <= periods.last_day - _LAUNCH_DAYS)])
    findings.count(
        "overdue", Cases.of(new, spec.keys, overdue), partial(_overdue, assortment.source.location)
    )
    starts = np.full(len(new), FOREVER, np.int32)
    ahead = assortment.last[theirs] > periods.last_day
    np.minimum.at(starts, mine[ahead], assortment.first[theirs[ahead]])
    columns = {key: new[key] for key in spec.keys}
    columns[FIRST_DAY] = pa.array(np.maximum(starts, periods.first_day(periods.timeline.length)), pa.int32())
    columns[LAST_SALE] = pa.array(np.full(len(new), ALWAYS, np.int32))
    for name in (name for name in series.column_names if name not in columns):
        columns[name] = _attribute(name, new, [(late, spec.keys), (rows, on)], series, spec.keys)
    return pa.table(columns).select(series.column_names)


def _overdue(location: str, cases: Cases) -> Findings:
    text = f"{location} lists {cases.count:,} series from over {_LAUNCH_DAYS} days before the cutoff"
    remedy = "They are forecast as new. Check the spelling of their keys."
    return Findings(warnings=[f"{text} that never sold: {cases.examples}. {remedy}"])


def _attribute(
    name: str, new: pa.Table, givers: list[tuple[pa.Table, list[str]]], series: pa.Table, keys: list[str]
) -> pa.Array:
    """A column of the sales for new series: from their own rows, or from a key that always decides it."""
    given = series.filter(series[name].is_valid())
    deciding = [key for key in keys if len(groups(given, [key])[1]) == len(groups(given, [key, name])[1])]
    kind = series[name].type
    plain = pa.string() if pa.types.is_dictionary(kind) else kind
    found = pa.chunked_array([pa.nulls(len(new), plain)])
    for table, on in [*givers, *((given, [key]) for key in deciding)]:
        if name in table.column_names and (table[name].type == kind or plain != kind):
            found = pc.coalesce(found, take(table[name], match(new, table, on)).cast(plain))
    return (found if plain == kind else found.dictionary_encode()).combine_chunks()


def check_key_types(assortment: Assortment, key_types: dict[str, str], findings: Findings) -> None:
    """A key that the sales store as an integer is published as one, so a new value has to be one too."""
    for key in (key for key in assortment.on if "int" in key_types[key]):
        limits, column = np.iinfo(key_types[key]), compact(assortment.rows[key])
        for entry, text in enumerate(column.dictionary.to_pylist()):
            digits = text.isascii() and text.removeprefix("-").isdigit() and len(text) < 22
            if not (digits and str(int(text)) == text and limits.min <= int(text) <= limits.max):
                findings.problems.append(
                    f"{assortment.where(pc.index(column.indices, entry).as_py())}: {key!r} is {text!r}, but "
                    f"the sales store it as {key_types[key]}. Write it as the sales do."
                )
                break


def with_likes(
    series: pa.Table, assortment: Assortment, like: str | None, key: str, sold: pa.Table
) -> pa.Table:
    """`series` with the column `LIKE`. `sold` has each `key` that has history. Raises `DataError`."""
    rows = assortment.rows
    if like is None:
        return series.append_column(LIKE, pa.nulls(len(series), pa.string()))
    named = np.flatnonzero(rows[like].is_valid().to_numpy())
    wanted = pa.table({key: rows[like].take(named)})
    if len(bad := named[match(wanted, sold, [key]) < 0]):
        text = rows[like][int(bad[0])].as_py()
        others = f" (and {counted(len(bad) - 1, 'more row')})" if len(bad) > 1 else ""
        values = compact(sold[key]).dictionary[:5000].to_pylist()
        raise DataError(
            f"{assortment.where(int(bad[0]))}: {like!r} is {text!r} for {assortment.named(int(bad[0]))}, but "
            f"no {key!r} of that name has sales up to the cutoff{others}. {suggestion(text, sorted(values))}"
        )
    # `match` gives the first that fits, so the latest range decides.
    latest = rows.take(named[np.lexsort((ranks(wanted[key]), -assortment.first[named]))])
    return series.append_column(
        LIKE, take(latest[like], match(series, latest, assortment.on)).cast(pa.string())
    )


def ranges_of(series: pa.Table, assortment: Assortment, spec: DataSpec, findings: PartFindings) -> pa.Table:
    """`row` of `series`, ascending, with the `first` and `last` day of each of its ranges."""
    mine, theirs = pairs(series, assortment.rows, assortment.on)
    location, lacking = assortment.source.location, np.setdiff1d(np.arange(len(series)), mine)
    findings.count("unlisted", Cases.of(series, spec.keys, lacking), partial(_unlisted, location))
    rows = np.concatenate([mine, lacking])
    first = np.concatenate([assortment.first[theirs], np.full(len(lacking), ALWAYS, np.int32)])
    last = np.concatenate([assortment.last[theirs], np.full(len(lacking), FOREVER, np.int32)])
    order = np.argsort(rows, kind="stable")
    return pa.table({"row": rows[order], "first": first[order], "last": last[order]})


def _unlisted(location: str, cases: Cases) -> Findings:
    text = f"{location} has no row for {cases.count:,} series with sales: {cases.examples}."
    return Findings(warnings=[f"{text} They are forecast as always on sale."])
