"""Lists one part's series, gives them their attributes, and lays them out in shards."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import concatenate, groups, match
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import Findings, no_history
from rayforecast.data.ingest.scratch import FIRST_DAY, LAST_SALE, Scratch
from rayforecast.data.ingest.series.assortment import (
    Assortment,
    deciding_columns,
    new_series,
    ranges_of,
    with_likes,
)
from rayforecast.data.ingest.series.attributes import Joined, Origins, join_undated, series_of_sales
from rayforecast.data.ingest.series.checks import check_part, checked_columns
from rayforecast.data.ingest.series.layout import arrange, shard_capacity
from rayforecast.data.ingest.series.part_findings import Cases, PartFindings
from rayforecast.data.ingest.series.parts import Parts, TableIds, representatives
from rayforecast.data.ingest.series.successors import predecessors, with_inherited, without_strangers
from rayforecast.data.readers.source import Source
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.panel.panel import LIKE, first_codes

SHARD = "\0shard"
"""A column of `listed/PART` and `chosen/PART`: the series' shard, counted within its part."""


@dataclass(frozen=True)
class Listed:
    shard_sizes: list[int]
    new_series: int
    origins: Origins
    joins: list[Joined]
    label_attributes: list[str]
    findings: PartFindings


@dataclass(frozen=True)
class SeriesLister:
    spec: DataSpec
    scratch: Scratch
    periods: Periods
    parts: Parts
    tables: list[TableIds]
    """The sales first."""
    rows: int
    """Of sales, in all parts."""
    listing: Source | None
    """The table of `data.assortment`."""

    @property
    def _replaces(self) -> str | None:
        return self.spec.assortment.replaces if self.spec.assortment else None

    def _sold(self, part: int, findings: PartFindings) -> tuple[pa.Table, pa.Table]:
        """The series with a row of sales by the cutoff, and those whose first is later."""
        sales = self.tables[0]
        seen = sales.distinct(self.scratch, part)
        started = seen[FIRST_DAY].to_numpy() <= self.periods.last_day
        series = series_of_sales(seen.filter(started), sales.table, self.spec, findings)
        if started.all():
            return series, series.slice(0, 0)
        return series, series_of_sales(seen.filter(~started), sales.table, self.spec, PartFindings())

    def note_sold(self, part: int) -> None:
        """With an assortment, each part needs to know which stores and items the others have sold."""
        self.scratch.write(f"sold/{part}", self._latest_to_sell(self._sold(part, PartFindings())[0]))

    def merge_sold(self) -> None:
        merged = self.scratch.read("sold/0")
        for part in range(1, len(self.parts)):
            merged = self._latest_to_sell(concatenate([merged, self.scratch.read(f"sold/{part}")]))
        self.scratch.write("sold/all", merged)

    def _latest_to_sell(self, series: pa.Table) -> pa.Table:
        assert self.listing
        series = series.take(np.argsort(series[LAST_SALE].to_numpy(), kind="stable")[::-1])
        return representatives(series, deciding_columns(series, self.listing, self.spec.keys))

    def __call__(self, part: int) -> Listed | DataError:
        """Writes the part's series, and `chosen/PART`: enough of them for the checks of the whole chain."""
        spec, findings, assortment = self.spec, PartFindings(), None
        series, late = self._sold(part, findings)
        sold = len(series)
        if self.listing:
            assortment = Assortment.read(self.scratch, self.listing, spec.keys, self.parts, part)
            try:
                series = self._with_new(series, late, assortment, part, findings)
            except DataError as error:
                return error
        left_out = np.flatnonzero(match(late, series, spec.keys) < 0) if len(late) else np.zeros(0, int)
        findings.count("late", Cases.of(late, spec.keys, left_out), partial(_not_forecast, spec.sales))
        # Sorted before anything quotes an example, so that messages do not depend on the order of the rows.
        series = series.take(arrange(series.select(spec.keys), spec, len(series))[0])
        undated = [(each.table, self._undated(each, part)) for each in self.tables if not each.table.dated]
        series, origins, joins = join_undated(series, undated, spec, findings)
        before = np.full(len(series), -1, np.int32)
        if assortment and self._replaces:
            before = predecessors(series, assortment, self._replaces, spec.keys)[0]
            series = with_inherited(series, before, spec.attributes)
        check_part(series, origins, spec, findings)
        width = self.periods.timeline.length + self.periods.timeline.horizon
        capacity = shard_capacity(len(series), width, len(spec.covariates), self.rows // len(self.parts))
        # An item's codes stand where its first one does, and so share a shard.
        order, bounds = arrange(
            series.take(first_codes(before)) if self._replaces else series, spec, capacity
        )
        if self._replaces:
            self._write_predecessors(before, order, bounds, part)
        series, sizes = series.take(order), np.diff(bounds)
        published = series.select([name for name in [*spec.keys, *spec.attributes, LIKE] if name in origins])
        text = [f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in published.schema]
        write_by_shard(self.scratch, f"series/{part}", published, bounds, pa.schema(text))
        if assortment:
            self._write_ranges(ranges_of(series, assortment, spec, findings), bounds, part)
        series = series.append_column(SHARD, pa.array(np.arange(len(sizes), dtype=np.int32).repeat(sizes)))
        self._write_for_joins(series, origins, joins, part)
        labels = [
            f.name for f in published.schema if pa.types.is_dictionary(f.type) and f.name not in spec.keys
        ]
        return Listed(sizes.tolist(), len(series) - sold, origins, joins, labels, findings)

    def _with_new(
        self, series: pa.Table, late: pa.Table, assortment: Assortment, part: int, findings: PartFindings
    ) -> pa.Table:
        def is_mine(rows: pa.Table) -> np.ndarray:
            return self.parts.of(rows) == part

        spec = self.spec
        sold = concatenate([series, self.scratch.read("sold/all")]) if len(self.parts) > 1 else series
        new = new_series(sold, late, assortment, spec, self.periods, is_mine, findings)
        like = spec.assortment.like if spec.assortment else None
        both = concatenate([series, new])
        if self._replaces:
            wanted = (np.arange(len(both)) < len(series)) | (len(assortment.on) == len(spec.keys))
            wanted |= match(both, late, spec.keys) >= 0
            both = without_strangers(both, wanted, assortment, self._replaces, spec.keys, findings)
        return with_likes(both, assortment, like, spec.keys[-1], sold)

    def _undated(self, ids: TableIds, part: int) -> pa.Table:
        rows = concatenate(list(ids.pieces(self.scratch, part)))
        return rows.take(groups(rows, ids.table.identity)[1]) if self.spec.merge_similar_keys else rows

    def _write_for_joins(self, series: pa.Table, origins: Origins, joins: list[Joined], part: int) -> None:
        dated = (name for each in self.tables if each.table.dated for name in each.table.identity)
        needed = dict.fromkeys([*(name for name in dated if name in origins), FIRST_DAY, SHARD])
        self.scratch.write(f"listed/{part}", series.select(list(needed)))
        self.scratch.write(f"chosen/{part}", representatives(series, self.chain_columns(origins, joins)))

    def chain_columns(self, origins: Origins, joins: list[Joined]) -> list[list[str]]:
        """The columns of which `joins.settle_joins` needs every combination."""
        dated = [
            [name for name in each.table.identity if name in origins]
            for each in self.tables
            if each.table.dated
        ]
        shared = [names for names in [*dated, *(each.on for each in joins)] if self.parts.key not in names]
        return [*shared, *([name] for names in dated for name in names), *checked_columns(origins, self.spec)]

    def _write_predecessors(
        self, before: np.ndarray, order: np.ndarray, bounds: np.ndarray, part: int
    ) -> None:
        """In each shard's batch, `row` counts from the shard's first series."""
        within = np.argsort(order)[before[order]] - bounds[:-1].repeat(np.diff(bounds))
        rows = pa.table({"row": np.where(before[order] >= 0, within, -1)})
        write_by_shard(self.scratch, f"predecessors/{part}", rows, bounds, rows.schema)

    def _write_ranges(self, ranges: pa.Table, bounds: np.ndarray, part: int) -> None:
        """In each shard's batch, `row` counts from the shard's first series."""
        rows = ranges["row"].to_numpy()
        within = rows - bounds[np.searchsorted(bounds, rows, side="right") - 1]
        ranges = ranges.set_column(0, "row", pa.array(within))
        write_by_shard(self.scratch, f"ranges/{part}", ranges, np.searchsorted(rows, bounds), ranges.schema)


def write_by_shard(
    scratch: Scratch, name: str, rows: pa.Table, bounds: np.ndarray, schema: pa.Schema
) -> None:
    shards = (rows.slice(low, high - low).cast(schema).combine_chunks() for low, high in pairwise(bounds))
    scratch.write_batches(name, schema, (shard.to_batches()[0] for shard in shards))


def _not_forecast(location: str, cases: Cases) -> Findings:
    fact = ("Not forecast", f"{cases.count:,} series whose first row is after the cutoff")
    return Findings(warnings=[no_history(location, cases.count, cases.examples)], facts=[fact])
