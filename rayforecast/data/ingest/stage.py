"""The ingest stage: users' files in, shards out, in four rounds of work.

The rounds are `pieces`, `catalogue`, `routing` and `assembly`. Rows pass between them through storage.
"""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rayforecast.data.choice.table import ChoiceTable
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.dates.stray import located
from rayforecast.data.ingest.findings import Findings, as_date, no_history, some, unsold_noun
from rayforecast.data.ingest.plan import Table, plan_tables
from rayforecast.data.ingest.scratch import CacheLost, Scratch
from rayforecast.data.ingest.series.assortment import open_assortment
from rayforecast.data.ingest.series.catalogue import Catalogue, Cataloguing
from rayforecast.data.ingest.series.parts import TableIds
from rayforecast.data.ingest.series.slots import MATCHING_PIECES, Join
from rayforecast.data.ingest.shards.assembly import build_shard
from rayforecast.data.ingest.shards.exclusions import exclusion_findings, read_exclusions
from rayforecast.data.ingest.shards.overlap import overlap_findings
from rayforecast.data.ingest.shards.routing import MAX_UNSOLD, Routed, RouteTask, route_piece
from rayforecast.data.ingest.shards.silent_groups import without_silences
from rayforecast.data.ingest.shards.summary import (
    availability_figures,
    period_sums,
    total_counts,
    trailing_zeros,
)
from rayforecast.data.ingest.staging.bundles import Bundle
from rayforecast.data.ingest.staging.cache import PieceCache
from rayforecast.data.ingest.staging.stage import StagedTable, Staging
from rayforecast.data.readers.files import look_at
from rayforecast.data.readers.lakehouse.last_change import last_change
from rayforecast.data.readers.lakehouse.snapshot import pin_locations
from rayforecast.data.readers.source import Source
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.section import listing


@dataclass(frozen=True)
class Inputs:
    """The input files, as their listing shows them."""

    digest: str
    """Changes when a file is added, removed, renamed or rewritten."""
    files: int
    bytes: int
    newest: float
    """When the sales were last written to, but for a table's compaction, in seconds since the epoch."""
    snapshots: dict[str, str] = field(default_factory=dict)
    """The version of each Delta Lake or Iceberg table, by its location."""

    def pin(self, job: Job) -> Job:
        """The job, reading each such table at that version whatever has been written to it since."""
        return job.model_copy(update={"data": pin_locations(job.data, self.snapshots)})


def fingerprint(spec: DataSpec) -> Inputs:
    listings, written, snapshots, findings = [], [], {}, Findings()
    for location in spec.inputs:
        try:
            found = look_at(location)
            listings.append(found.files)
            written.append(max((file.modified for file in found.files), default=0))
            if found.snapshot:
                snapshots[str(location)] = found.snapshot.version
                written[-1] = min(written[-1], last_change(location, found.snapshot))
        except DataError as error:
            findings.problems.append(str(error))
    if findings.problems:
        raise findings.error()
    described = [[(file.uri, file.size, file.modified) for file in files] for files in listings]
    files = [file for listed in listings for file in listed]
    digest = hashlib.sha256(json.dumps([*described, *snapshots.values()]).encode()).hexdigest()
    return Inputs(digest, len(files), sum(file.size for file in files), written[0], snapshots)


def ingest(
    job: Job,
    folder: Folder,
    workers: Workers,
    history: int | None = None,
    cache: Folder | None = None,
    plans: bool = True,
) -> Dataset:
    """Write the job's data as shards in `folder`; with `history`, only that many last periods.

    Files that were staged in `cache`, and have not changed since, are not read again. Raises one `DataError`
    with all the problems of the first round that has any. Without `plans`, known columns may end early.
    """
    # A cache that is damaged is built anew. If that is lost too, the job does without.
    for place in (cache, cache, None):
        attempt = Ingestion(job, folder, workers, history, cache=place, plans=plans)
        try:
            dataset = attempt.run()
            break
        except CacheLost:
            if place is None:
                raise
            place.remove()
    if dataset is None or attempt.findings.problems:
        raise attempt.findings.error()
    return dataset


class Ingestion:
    """One pass over the data. A `thorough` one goes on past problems, to find the rest."""

    def __init__(
        self,
        job: Job,
        folder: Folder,
        workers: Workers,
        history: int | None = None,
        thorough: bool = False,
        cache: Folder | None = None,
        plans: bool = True,
    ) -> None:
        self.job, self.folder, self.workers = job, folder, workers
        self.history, self.thorough, self.plans = history, thorough, plans
        self.scratch = Scratch(folder / "scratch", cache)
        self.findings = Findings()

    def run(self) -> Dataset | None:
        """The dataset, if it got that far. With problems in `findings`, it holds only the sound rows."""
        try:
            return self._run()
        finally:
            self.scratch.folder.remove()

    @property
    def _stopped(self) -> bool:
        return bool(self.findings.problems) and not self.thorough

    def _run(self) -> Dataset | None:
        cache = PieceCache(self.scratch.cache, self.job)
        planned = plan_tables(self.job, self.workers, cache.memo, self.findings)
        assortment = self._open_assortment()
        if self._stopped or (self.job.data.assortment and not assortment):
            return None
        staged = Staging(self.job, self.scratch, cache, self.workers, self.findings).run(planned)
        if self._stopped or not staged or not (sales := staged[0]).table.is_sales:
            return None
        tables = [TableIds(each.table, [bundle.name for bundle in each.bundles]) for each in staged]
        sold_rows, key_types = sum(piece.sold_rows for piece in sales.pieces), sales.source.key_types
        cataloguing = Cataloguing(self.job, self.scratch, tables, sold_rows, assortment, key_types)
        catalogue = cataloguing.run(self.workers, self.findings)
        if catalogue is None:
            return None
        periods, (files, numbers) = catalogue.periods.last(self.history), sales.files()
        if periods.stray_end:
            periods = replace(periods, stray_end=located(periods.stray_end, self.job.data.sales, files))
        if self.plans and (early := _ending_early(self.job.data, catalogue.periods, staged)):
            self.findings.problems += [periods.stray_end.text, *early] if periods.stray_end else early
        if self._stopped:
            return None
        routes = self._route(
            catalogue, periods, {each.table.number: each.bundles for each in staged}, numbers
        )
        if self._stopped:
            return None
        try:
            exclusions = (
                read_exclusions(self.job.data, catalogue.label_attributes) if self.job.data.exclude else None
            )
        except DataError as error:
            self.findings.problems.append(str(error))
            return None
        dataset = self._assemble(catalogue, periods, routes, planned, files, exclusions)
        return dataset.model_copy(update={"sales_digest": sum(each.digest for each in sales.pieces) % 2**52})

    def _open_assortment(self) -> Source | None:
        spec = self.job.data
        try:
            return open_assortment(spec, spec.assortment, self.workers) if spec.assortment else None
        except DataError as error:
            self.findings.problems.append(str(error))
            return None

    def _route(
        self, catalogue: Catalogue, periods: Periods, bundles: dict[int, list[Bundle]], files: dict[str, int]
    ) -> list[tuple[Join, list[Routed]]]:
        """`files` has the number of the file of each piece of the sales."""
        narrow = np.min_scalar_type(max(files.values()))
        tasks = [
            RouteTask(
                join,
                bundle.name,
                place if len(bundles[join.table.number]) > MATCHING_PIECES else None,
                np.array([files[piece] for piece in bundle.pieces if join.table.is_sales], narrow),
            )
            for join in catalogue.joins
            for place, bundle in enumerate(bundles[join.table.number])
        ]
        scratch = replace(self.scratch, respelt=self.job.data.merge_similar_keys)
        work = partial(route_piece, self.job.data, scratch, periods)
        results = iter(list(self.workers.tasks("Routing rows", work, tasks)))
        routes = [(join, [next(results) for _ in bundles[join.table.number]]) for join in catalogue.joins]
        for join, routed in routes[1:]:
            on, gives = ", ".join([*join.on, _dating(self.job.data, join.table)]), listing(join.table.values)
            self.findings.facts.append(("Join", f"{join.table.location} on {on}: gives {gives}"))
            if not any(piece.matched for piece in routed):
                self.findings.problems.append(join.mismatch)
            elif unsold := sorted({name for piece in routed for name in piece.unsold}):
                cut = any(len(piece.unsold) == MAX_UNSOLD for piece in routed)
                noun = unsold_noun(join.on, self.job.data.keys, len(unsold))
                examples = some(unsold, len(unsold)) + " at least" * cut
                self.findings.warnings.append(no_history(join.table.location, len(unsold), examples, noun))
        return routes

    def _assemble(
        self,
        catalogue: Catalogue,
        periods: Periods,
        routes: list[tuple[Join, list[Routed]]],
        planned: list[tuple[Table, Source]],
        sales_files: list[tuple[str, int, int]],
        exclusions: ChoiceTable | None,
    ) -> Dataset:
        spec = self.job.data
        layout = periods, routes, catalogue.first_shards
        excluded = None if exclusions is None else exclusions.choices(Periods(periods.timeline, 0, True))
        work = partial(build_shard, spec, self.scratch, self.folder, *layout, excluded)
        tallies = self.workers.map("Building shards", work, range(len(catalogue.shard_sizes)))
        counts = total_counts(spec, catalogue, tallies, self.findings)
        if exclusions is not None:
            self.findings.add(exclusion_findings(spec, exclusions, tallies))
        files = {piece.file for _, source in planned for piece in source.pieces}
        period_sales, period_series = period_sums(tallies)
        self.findings.add(overlap_findings(spec, sales_files, [tally.sharing for tally in tallies]))
        dataset = Dataset(
            folder=self.folder.uri,
            shard_sizes=catalogue.shard_sizes,
            timeline=periods.timeline,
            key_types={key: planned[0][1].key_types[key] for key in spec.keys},
            label_columns=[*catalogue.label_attributes, *tallies[0].labels],
            whole_numbers=all(tally.whole_numbers for tally in tallies),
            period_sales=period_sales,
            period_series=period_series,
            counts={"files": len(files), "rows": sum(piece.history_rows for piece in routes[0][1]), **counts},
            warnings=[],
            stray_end=periods.stray_end,
            **availability_figures(tallies),
        )
        dataset = without_silences(spec, self.scratch, dataset, self.workers)
        self.findings.add(Findings(warnings=dataset.warnings))
        self.findings.add(trailing_zeros(self.job, dataset, periods))
        return dataset.model_copy(update={"warnings": self.findings.warnings})


def _dating(spec: DataSpec, table: Table) -> str:
    if table.span:
        return f"dates from {table.span.start} to {table.span.end or 'the next row'}"
    return f"{' and '.join(table.codes)} through the calendar" if table.codes else spec.date


def _ending_early(spec: DataSpec, periods: Periods, staged: list[StagedTable]) -> list[str]:
    timeline, problems = periods.timeline, []
    for name in (name for name in spec.known if name not in spec.sparse):
        givers = [each for each in staged if name in each.table.values]
        pieces = [piece for each in givers for piece in each.pieces]
        if not givers or not all(piece.readable for piece in pieces) or (table := givers[-1].table).span:
            continue
        last = max((piece.last_days[name] for piece in pieces if name in piece.last_days), default=None)
        if last is None or periods.of(np.array(last)) < timeline.length + timeline.horizon - 1:
            ends = "has no values" if last is None else f"ends on {as_date(last)}"
            rows = f"rows with an empty {spec.target!r}" if table.is_sales else "rows"
            problems.append(
                f"{table.location}: the known column {name!r} {ends}, but the horizon runs to "
                f"{timeline.future()[-1]}. Add {rows} up to that date, or move it to data.observed. If the "
                "table lists only changes or events, and is complete, list the column in data.sparse."
            )
    return problems
