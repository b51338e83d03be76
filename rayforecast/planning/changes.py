"""A scenario's table of changes: reading it, checking it, and finding the series and steps that it names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.readers.source import Kind, Rows, Source, open_table, request_for
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Covariate
from rayforecast.planning.plans import with_future
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.section import suggestion

RANGES = [("start", "end"), ("from", "to"), ("start_date", "end_date"), ("date_from", "date_to")]
"""The names of a range's first and last date, beside those of the job's `data.ranges`."""
_SHOWN = 5


@dataclass(frozen=True)
class Changes:
    """C rows. An empty key means every value of it, and an empty value leaves the plan as it is."""

    chosen: pa.Table
    """The keys and attributes, as text or float64."""
    first: np.ndarray
    last: np.ndarray
    """The steps, counted from 0."""
    values: dict[str, pa.Array]
    """Of `known` columns, as text or float64."""

    def match(self, series: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a change and a row of `series` that it names, in the order of the changes."""
        names, count = self.chosen.column_names, len(self.first)
        given = np.array([np.asarray(self.chosen[name].is_valid()) for name in names], bool)
        patterns, pattern = np.unique(given.reshape(len(names), count).T, axis=0, return_inverse=True)
        pairs = [np.zeros((2, 0), np.int64)]
        for number, used in enumerate(patterns):
            # Renamed, so that no column of the user's can clash with the ones that are added.
            on = {str(place): name for place, name in enumerate(names) if used[place]}
            own = np.flatnonzero(pattern == number)
            left = {key: self.chosen[name].take(own) for key, name in on.items()} | {"change": own}
            right = {key: series[name] for key, name in on.items()} | {"row": np.arange(len(series))}
            left["all"], right["all"] = np.zeros(len(own), np.int8), np.zeros(len(series), np.int8)
            joined = pa.table(left).join(pa.table(right), [*on, "all"], join_type="inner", use_threads=False)
            pairs.append(np.stack([joined["change"].to_numpy(), joined["row"].to_numpy()]))
        change, row = np.concatenate(pairs, axis=1)
        order = np.argsort(change, kind="stable")
        return change[order], row[order]

    def apply(self, name: str, column: Covariate, change: np.ndarray, row: np.ndarray, end: int) -> Covariate:
        """`column` with the changes to it from `match`. Where two overlap, the later row holds."""
        values = self.values[name]
        if column.labels is not None:
            labels = (
                *column.labels,
                *sorted(set(values.drop_null().unique().to_pylist()) - set(column.labels)),
            )
            column, values = (
                replace(column, labels=labels),
                pc.index_in(values, pa.array(labels, pa.string())),
            )
        numbers, future = values.to_numpy(zero_copy_only=False), column.values[column.index, end:]
        for step in range(future.shape[1]):
            holds = ~np.isnan(numbers) & (self.first <= step) & (step <= self.last)
            winner = np.full(len(future), -1)
            np.maximum.at(winner, row[holds[change]], change[holds[change]])
            future[winner >= 0, step] = numbers[winner[winner >= 0]]
        return with_future(column, future)


@dataclass(frozen=True)
class ChangesFile:
    """The changes, and where each came from."""

    changes: Changes
    pieces: list[Rows]

    def where(self, change: int) -> str:
        for rows in self.pieces:
            if change < len(rows.table):
                break
            change -= len(rows.table)
        return rows.where(change)

    def refuse_unmatched(self, matched: np.ndarray) -> None:
        def describe(change: int) -> str:
            named = self.changes.chosen.slice(change, 1).to_pylist()[0]
            return " and ".join(f"{name} {value!r}" for name, value in named.items() if value is not None)

        lacking = np.flatnonzero(~matched)
        _refuse(
            [f"{self.where(i)}: no series of the run has {describe(i)}." for i in lacking[:_SHOWN]],
            len(lacking),
        )


def _refuse(problems: list[str], count: int) -> None:
    if problems:
        more = [f"And {count - len(problems):,} more."] * (count > len(problems))
        raise DataError(
            "\n  ".join(["The changes cannot be used:", *problems, *more, "Mend or remove those."])
        )


def _open(location: str, spec: DataSpec, dataset: Dataset) -> tuple[Source, list[str]]:
    """The table with all of its columns, and the ones that date it: none, one, or a first and a last."""
    request, roles = request_for(location, spec), [*spec.keys, *spec.attributes, *spec.known]
    kinds: dict[str, Kind] = {
        name: "text" if name in spec.keys or name in dataset.label_columns else "number" for name in roles
    }
    ranges = [(each.start, each.end) for each in spec.ranges if each.end] + RANGES + [(spec.date, "end")]
    dated = [name for name in dict.fromkeys([spec.date, *sum(ranges, ())]) if name not in roles]
    request = replace(request, target=None, columns=roles + dated, kinds=dict.fromkeys(roles + dated, "text"))
    header = open_table(location, request, InlineWorkers()).header
    dates = next(([*pair] for pair in ranges if set(pair) <= set(header) & set(dated)), None)
    dates = dates or [spec.date] * (spec.date in header)
    for name in header:
        kinds.setdefault(name, "date" if name in dates else "text")
    request = replace(request, columns=header, kinds={name: kinds[name] for name in header})
    return open_table(location, request, InlineWorkers()), dates


def _column_problems(file: ChangesFile, table: pa.Table, spec: DataSpec, dates: list[str]) -> Iterator[str]:
    allowed = [*spec.known, *spec.keys, *spec.attributes, *dates]
    for name in (name for name in table.column_names if name not in allowed):
        filled = np.flatnonzero(np.asarray(table[name].is_valid()))
        place = file.where(int(filled[0]) if len(filled) else 0) if len(table) else "The header"
        yield (
            f"{place}: {name!r} is not a known column, a key or a date. {suggestion(name, allowed)} "
            f"Only data.known can be changed, and dates go in {spec.date!r}, or in 'start' and 'end'."
        )


def read_changes(location: str, spec: DataSpec, dataset: Dataset) -> ChangesFile:
    """Raises `DataError`, which names the row."""
    source, dates = _open(location, spec, dataset)
    pieces, timeline = [source.read(piece) for piece in source.pieces], dataset.timeline
    table = pa.concat_tables(rows.table for rows in pieces)
    texts = {name: table[name].cast(pa.string()) for name, kind in source.kinds.items() if kind == "text"}
    table = pa.table({name: texts.get(name, table[name]) for name in table.column_names})
    steps = [np.zeros(len(table), int), np.full(len(table), timeline.horizon - 1)]
    for side, name in enumerate((dates * 2)[:2]):
        given = np.asarray(table[name].is_valid())
        days = table[name].drop_null().cast(pa.int32()).to_numpy()
        steps[side][given] = Periods(timeline, 0, True).of(days) - timeline.length
    chosen = table.select([name for name in (*spec.keys, *spec.attributes) if name in table.column_names])
    values = {name: table[name].combine_chunks() for name in spec.known if name in table.column_names}
    file = ChangesFile(Changes(chosen, steps[0], steps[1], values), pieces)
    _refuse(list(_column_problems(file, table, spec, dates)), 0)
    if not values:
        raise DataError(
            f"{location} changes nothing. Give it a column of new values for one of {spec.known}."
        )
    start, end = timeline.future()[[0, -1]]
    outside = (np.minimum(*steps) < 0) | (np.maximum(*steps) >= timeline.horizon)
    faults = {
        f"is outside the horizon, {start} to {end}": outside,
        "ends before it starts": steps[0] > steps[1],
    }
    for fault, found in faults.items():
        rows = np.flatnonzero(found)
        spans = {i: " to ".join(str(table[name][i].as_py() or "") for name in dates) for i in rows[:_SHOWN]}
        _refuse([f"{file.where(i)}: {span.strip()} {fault}." for i, span in spans.items()], len(rows))
    if spec.price in values:
        rows = np.flatnonzero(values[spec.price].to_numpy(zero_copy_only=False) <= 0)
        _refuse([f"{file.where(i)}: {spec.price!r} should be above 0." for i in rows[:_SHOWN]], len(rows))
    return file
