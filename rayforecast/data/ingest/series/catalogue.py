"""Phase 2, from the driver: list the series, lay them out in shards, and say where each table's rows go.

Work on series is done by a task for each of the chain's `parts`. Two steps see the whole chain, and hold
no list of its series: `_outline` before those tasks, and `joins.settle_joins` after them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import concatenate
from rayforecast.data.ingest.dates.calendar import find_periods
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.dates.stray import find_stray_end
from rayforecast.data.ingest.findings import Findings
from rayforecast.data.ingest.scratch import FIRST_DAY, Scratch
from rayforecast.data.ingest.series.assortment import check_key_types, read_assortment
from rayforecast.data.ingest.series.joins import settle_joins
from rayforecast.data.ingest.series.part_findings import of_whole_chain
from rayforecast.data.ingest.series.parts import Parts, TableIds, choose_parts, split_ids
from rayforecast.data.ingest.series.series_list import SHARD, Listed, SeriesLister, write_by_shard
from rayforecast.data.ingest.series.similar_keys import Spellings
from rayforecast.data.ingest.series.slots import Join, number_slots, slot_among
from rayforecast.data.ingest.series.successors import check_replacements
from rayforecast.data.readers.source import Source
from rayforecast.errors import DataError
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import Workers


@dataclass(frozen=True)
class Catalogue:
    periods: Periods
    shard_sizes: list[int]
    first_shards: np.ndarray
    """Of each part."""
    joins: list[Join]
    label_attributes: list[str]
    new_series: int
    """How many series are listed and have no history."""


@dataclass(frozen=True)
class Cataloguing:
    job: Job
    scratch: Scratch
    tables: list[TableIds]
    """The sales first."""
    rows: int
    """Of sales."""
    listing: Source | None
    """The table of `data.assortment`."""
    key_types: dict[str, str]

    def run(self, workers: Workers, findings: Findings, whole: bool = False) -> Catalogue | None:
        """None if `findings` has a problem that leaves nothing to go on with. `whole`: as a single part."""
        outline, found = workers.call("Surveying series", partial(self._outline, whole))
        listed = []
        if outline:
            lister = self._lister(*outline, workers)
            results = list(workers.tasks("Listing series", lister, range(len(lister.parts))))
            listed = [each for each in results if isinstance(each, Listed)]
            found.add_some(
                (Findings([str(each)]) for each in results if isinstance(each, DataError)), "Series"
            )
        if not outline or len(listed) < len(outline[1]):
            findings.problems += found.problems
            return None
        # The order in which tables are joined depends on their duplicates, and all parts must agree on it.
        if any(list(each.origins.items()) != list(listed[0].origins.items()) for each in listed):
            return self.run(workers, findings, whole=True)
        joins, settled = workers.call("Joining tables", partial(settle_joins, lister, listed))
        for each in (found, of_whole_chain([part.findings for part in listed]), settled):
            findings.add(each)
        placed = list(workers.tasks("Placing series", partial(_place, lister, joins), range(len(listed))))
        first_shards = np.cumsum([0, *(len(part.shard_sizes) for part in listed[:-1])])
        for number, join in enumerate(joins):
            if lister.parts.divide(join.table):
                homes = np.cumsum(np.concatenate([[0], *(sizes[number] for sizes in placed)]))
                joins[number] = replace(join, homes=homes, first_slots=homes[first_shards])
        sizes, new = [size for part in listed for size in part.shard_sizes], sum(p.new_series for p in listed)
        return Catalogue(lister.periods, sizes, first_shards, joins, listed[0].label_attributes, new)

    @property
    def respelt(self) -> Scratch:
        """What reads the ids once `_outline` has merged similar keys."""
        return replace(self.scratch, respelt=self.job.data.merge_similar_keys)

    def _outline(self, whole: bool) -> tuple[tuple[Periods, Parts] | None, Findings]:
        spec, sales, scratch, findings = self.job.data, self.tables[0], self.respelt, Findings()
        spellings = None
        if spec.merge_similar_keys:
            spellings = Spellings(spec.keys, self.scratch, sales.names, findings)
            for name in (name for ids in self.tables for name in ids.names):
                scratch.write(f"ids/{name}", spellings.applied(self.scratch.read(f"ids/{name}")))
        firsts, sizes = [], []
        for piece in sales.pieces(scratch):
            firsts.append(int(piece[FIRST_DAY].to_numpy().min()))
            sizes.append(len(piece))
        by_day = concatenate([scratch.read(f"days/{name}") for name in sales.names])
        days, places = np.unique(by_day["day"].to_numpy(), return_inverse=True)
        try:
            periods = find_periods(self.job, days, min(firsts), findings)
            if self.job.cutoff is None:
                stray = find_stray_end(periods, days, np.bincount(places, by_day["rows"].to_numpy()))
                periods = replace(periods, stray_end=stray)
            parts = choose_parts(spec, scratch, sales, 0 if whole else sum(sizes), periods.last_day)
            if spec.assortment and self.listing:
                assortment = read_assortment(spec, spec.assortment, self.listing, spellings, findings)
                check_key_types(assortment, self.key_types, findings)
                if spec.assortment.replaces:
                    check_replacements(assortment, spec.assortment.replaces, spec.keys[-1])
                assortment.write(scratch, parts)
        except DataError as error:
            return None, Findings([*findings.problems, str(error)])
        return (periods, parts), findings

    def _lister(self, periods: Periods, parts: Parts, workers: Workers) -> SeriesLister:
        tables, split = list(self.tables), partial(split_ids, self.respelt, parts)
        for number, ids in enumerate(tables):
            if len(parts) > 1 and parts.divide(ids.table):
                holds = np.array(list(workers.tasks("Dividing keys", split, ids.names)))
                tables[number] = replace(ids, holds=holds)
        lister = SeriesLister(self.job.data, self.respelt, periods, parts, tables, self.rows, self.listing)
        if len(parts) > 1 and self.listing:
            list(workers.tasks("Noting what has sold", lister.note_sold, range(len(parts))))
            workers.call("Merging what has sold", lister.merge_sold)
        return lister


def _place(lister: SeriesLister, joins: list[Join], part: int) -> dict[int, np.ndarray]:
    """Store each series' first day and its slot in each join.

    For each table that the parts divide, gives how many slots each of the part's shards is the home of.
    """
    scratch, sizes = lister.scratch, {}
    series, ids = scratch.read(f"listed/{part}"), {each.table.number: each for each in lister.tables}
    bounds, columns = np.cumsum([0, *np.bincount(series[SHARD].to_numpy())]), {"start": series[FIRST_DAY]}
    for number, join in enumerate(joins):
        if lister.parts.divide(join.table):
            slots, sizes[number] = number_slots(
                scratch, series, ids[join.table.number], join.on, part, len(bounds) - 1
            )
        else:
            slots = slot_among(series, scratch.read(f"slots/{join.table.number}-0"), join.on)
        columns[f"slot{number}"] = slots
    places = pa.table(columns)
    write_by_shard(scratch, f"places/{part}", places, bounds, places.schema)
    return sizes
