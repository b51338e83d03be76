"""Reads `orders.stock` and `orders.arriving`, checks them, and stores each shard's part as arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from rayforecast.data.choice.table import TableRows, joined_column
from rayforecast.data.ingest.codes import distinct
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.series.similar_keys import plain_keys
from rayforecast.data.readers.source import Kind, open_table, request_for
from rayforecast.errors import DataError
from rayforecast.job.columns import ON_HAND, UNITS
from rayforecast.job.data import DataSpec
from rayforecast.job.ordering import TERMS, OrdersSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.grouping import Arrays
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import InlineWorkers, Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series, shard_name
from rayforecast.section import suggestion

ARRIVING = "arriving"
_OPTIONAL = ("pack", "minimum")
"""An empty cell, or 0, says that a series has none."""


class Stock(BaseModel):
    folder: str
    warnings: list[str]

    def read(self, shard: int) -> Arrays:
        """`ON_HAND` and each of the job's terms [N], NaN where it is not known, and `ARRIVING` [N, H]."""
        return Folder(self.folder).read_arrays(shard_name(shard))


def read_stock(
    spec: DataSpec, orders: OrdersSpec, dataset: Dataset, folder: Folder, workers: Workers
) -> Stock:
    """Raises `DataError`, which names the rows."""
    return workers.call("Reading the stock", partial(_read, spec, orders, dataset, folder))


def series_name(keys: pa.Table, row: int) -> str:
    return ", ".join(f"{key} {keys[key][row].as_py()!r}" for key in keys.column_names)


@dataclass(frozen=True)
class _SeriesRows(TableRows):
    """A table with rows for series."""

    columns: dict[str, pa.Array]
    keys: pa.Table
    series: np.ndarray
    """Each row's place among the run's series, or -1."""

    @classmethod
    def read(
        cls,
        title: str,
        location: str,
        spec: DataSpec,
        kinds: dict[str, Kind],
        needed: list[str],
        series: pa.Table,
    ) -> _SeriesRows:
        keys = [] if spec.format.layout == "single_series" else spec.keys
        kinds = {key: kinds.get(key, "text") for key in (*keys, *kinds)}
        request = replace(request_for(location, spec), target=None, columns=list(kinds), kinds=kinds)
        source = open_table(location, request, InlineWorkers())
        for name in (name for name in (*keys, *needed) if name not in source.columns):
            raise DataError(f"{title}: {location} has no column {name!r}. {suggestion(name, source.header)}")
        pieces = [source.read(piece) for piece in source.pieces]
        columns = {name: joined_column(pieces, name) for name in source.columns}
        both = [pa.chunked_array([*series[key].cast(pa.string()).chunks, columns[key]]) for key in keys]
        both = [plain_keys(each.combine_chunks()) for each in both] if spec.merge_similar_keys else both
        # Groups are numbered as they appear, so those of the series are their places.
        places = distinct(both, len(series) + len(columns[needed[0]]))[0][len(series) :]
        named = pa.table({key: columns[key] for key in keys})
        return cls(title, pieces, columns, named, np.where(places < len(series), places, -1))

    def numbers(self, name: str) -> np.ndarray:
        return self.columns[name].to_numpy(zero_copy_only=False)

    def periods(self, name: str, timeline: Timeline) -> np.ndarray:
        """Counted from the cutoff's, which is 0. NaN where the cell is empty."""
        days = self.numbers(name)
        found = Periods(timeline, 0, True).of_stock(
            self.columns[name].cast(pa.int32()).fill_null(0).to_numpy()
        )
        return np.where(np.isnat(days), np.nan, found - (timeline.length - 1))

    def warn(self, faulty: np.ndarray, outcome: str, fault: Callable[[int], str]) -> list[str]:
        return [f"{self.title}: {outcome} {' '.join(self.describe(faulty, fault))}"] if faulty.any() else []

    def unmatched_warnings(self) -> list[str]:
        return self.warnings + self.warn(
            self.series < 0,
            "rows that match no series are left out.",
            lambda row: f"no series of the run has {series_name(self.keys, row)}.",
        )


def _read(spec: DataSpec, orders: OrdersSpec, dataset: Dataset, folder: Folder) -> Stock:
    series = pa.concat_tables(read_series(dataset, shard) for shard in dataset.shards)
    named = [each for each in orders.terms.values() if isinstance(each, str) and each not in spec.keys]
    kinds: dict[str, Kind] = dict.fromkeys([ON_HAND, *named], "number")
    stock = _SeriesRows.read(
        "orders.stock", orders.stock, spec, kinds | {spec.date: "date"}, [ON_HAND], series
    )
    warnings = _check_stock(stock, spec, dataset.timeline)
    found = _SeriesNumbers(stock, series, spec.keys)
    arrays = {ON_HAND: np.maximum(found.of_stock(ON_HAND), 0)}
    arrays |= {key: found.term(key, given) for key, given in orders.terms.items()}
    covered, horizon = arrays["lead_time"] + arrays["review"], dataset.timeline.horizon
    found.refuse(
        covered > horizon,
        any(each in stock.columns for each in (orders.lead_time, orders.review)),
        lambda row: f"needs a horizon of {covered[row]:g} for its lead time and review, and it is {horizon}",
        "Shorten them, or lengthen the horizon and train again with `rayforecast run`.",
    )
    places, steps, units = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    if orders.arriving:
        kinds = {UNITS: "number", spec.date: "date"}
        arriving = _SeriesRows.read("orders.arriving", orders.arriving, spec, kinds, list(kinds), series)
        places, steps, units = _arrivals(arriving, spec, dataset.timeline, warnings)
    ends = np.cumsum(dataset.shard_sizes)
    for shard, start, end in zip(dataset.shards, ends - dataset.shard_sizes, ends, strict=True):
        due, own = np.zeros((end - start, horizon), np.float32), (start <= places) & (places < end)
        np.add.at(due, (places[own] - start, steps[own]), units[own])
        part = {name: each[start:end] for name, each in arrays.items()}
        folder.write_arrays(shard_name(shard), part | {ARRIVING: due})
    return Stock(folder=folder.uri, warnings=warnings)


def _check_stock(stock: _SeriesRows, spec: DataSpec, timeline: Timeline) -> list[str]:
    matched, on_hand = stock.series >= 0, stock.numbers(ON_HAND)
    if not (matched & ~np.isnan(on_hand)).any():
        example = f" {stock.where(0)} has {series_name(stock.keys, 0)}." if len(matched) else ""
        raise DataError(
            f"orders.stock has no {ON_HAND} for any series of the run.{example} Give each series a row, with "
            "its keys spelt as in the sales."
        )
    _, firsts, groups = np.unique(stock.series, return_index=True, return_inverse=True)
    stock.refuse(
        matched & (firsts[groups] != np.arange(len(groups))),
        lambda row: (
            f"{series_name(stock.keys, row)} is in {stock.where(firsts[groups[row]])} too. "
            "A series has one row, of its stock at the cutoff."
        ),
    )
    stock.refuse(matched & np.isinf(on_hand), lambda row: f"{ON_HAND} is {on_hand[row]:g}.")
    warnings = stock.unmatched_warnings() + stock.warn(
        matched & (on_hand < 0),
        "stock below zero is taken as 0.",
        lambda row: f"{series_name(stock.keys, row)} has {on_hand[row]:g}.",
    )
    if spec.date not in stock.columns:
        return warnings
    # A count at the end of the cutoff's period may be dated the next morning.
    counted = stock.periods(spec.date, timeline)
    return warnings + stock.warn(
        matched & ((counted < 0) | (counted > 1)),
        f"stock of another date is used as that of the cutoff, {timeline.cutoff}.",
        lambda row: f"it is dated {stock.columns[spec.date][row]}.",
    )


@dataclass(frozen=True)
class _SeriesNumbers:
    """The numbers of each of the run's series."""

    stock: _SeriesRows
    series: pa.Table
    keys: list[str]

    def _by_series(self, values: np.ndarray) -> np.ndarray:
        found, matched = np.full(len(self.series), np.nan), self.stock.series >= 0
        found[self.stock.series[matched]] = values[matched]
        return found

    def of_stock(self, name: str) -> np.ndarray:
        return self._by_series(self.stock.numbers(name))

    def term(self, key: str, given: float | str) -> np.ndarray:
        """A column of the stock comes before a static one of the same name."""
        if not isinstance(given, str):
            return np.full(len(self.series), float(given))
        in_stock = given in self.stock.columns and given not in self.keys
        values = self.of_stock(given) if in_stock else self._static(key, given)
        if key in _OPTIONAL:
            values = np.where(np.isnan(values), 0, values)
        with np.errstate(invalid="ignore"):
            sound = (TERMS[key].holds(values) & np.isfinite(values)) | ((values == 0) & (key in _OPTIONAL))
        self.refuse(
            ~sound & ~np.isnan(values),
            in_stock,
            lambda row: f"has {values[row]:g} in {given!r}",
            f"orders.{key} should be {TERMS[key].text}.",
        )
        return values

    def _static(self, key: str, name: str) -> np.ndarray:
        if name not in self.series.column_names:
            choices = [
                *self.stock.columns,
                *(each for each in self.series.column_names if each.isprintable()),
            ]
            raise DataError(
                f"orders.{key}: {name!r} is neither a column of orders.stock nor a static column. "
                f"{suggestion(name, choices)} If it is in another table, list it in data.static."
            )
        try:
            return self.series[name].cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid as error:
            raise DataError(
                f"orders.{key}: {name!r} should hold numbers, and holds text. ({error})"
            ) from None

    def refuse(self, faulty: np.ndarray, in_stock: bool, fault: Callable[[int], str], remedy: str) -> None:
        """Names the first of the `faulty` series, and its row if the number is `in_stock`."""
        for row in np.flatnonzero(faulty)[:1].tolist():
            lines = np.flatnonzero((self.stock.series == row) & in_stock).tolist()
            place = "".join(f"{self.stock.where(line)}: " for line in lines)
            more = f" So do {faulty.sum() - 1:,} more series." * bool(faulty.sum() > 1)
            name = series_name(self.series.select(self.keys), row)
            raise DataError(f"orders: {place}{name} {fault(row)}.{more} {remedy}")


def _arrivals(
    rows: _SeriesRows, spec: DataSpec, timeline: Timeline, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series, the step from 0 and the units of each open order that is due within the horizon."""
    units, due, matched = rows.numbers(UNITS), rows.periods(spec.date, timeline), rows.series >= 0
    rows.refuse(
        matched & ~(np.isfinite(units) & (units >= 0)),
        lambda row: f"{UNITS} should be 0 or more, but is {'empty' if np.isnan(units[row]) else units[row]}.",
    )
    matched &= units > 0
    rows.refuse(matched & np.isnan(due), lambda _: f"it needs the {spec.date} from which it can be sold.")
    warnings += rows.unmatched_warnings() + rows.warn(
        matched & (due < 1),
        f"orders that were due by the cutoff, {timeline.cutoff}, are taken to be in {ON_HAND}, and are left "
        "out. Give one that is late its new date.",
        lambda row: f"{series_name(rows.keys, row)} was due on {rows.columns[spec.date][row]}.",
    )
    counted = matched & (due >= 1) & (due <= timeline.horizon)
    return rows.series[counted], due[counted].astype(int) - 1, units[counted]
