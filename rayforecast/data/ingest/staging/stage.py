"""The first round of ingest, from the driver: stage the pieces that the cache lacks, and bundle them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial

from rayforecast.data.ingest.findings import Findings, quoted
from rayforecast.data.ingest.plan import Table
from rayforecast.data.ingest.scratch import CACHED, Scratch
from rayforecast.data.ingest.staging.bundles import Bundle, group_pieces, merge_pieces
from rayforecast.data.ingest.staging.cache import PieceCache
from rayforecast.data.ingest.staging.date_codes import list_codes
from rayforecast.data.ingest.staging.pieces import PieceTask, Staged, stage_piece
from rayforecast.data.readers.source import Source
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import Workers


@dataclass(frozen=True)
class StagedTable:
    table: Table
    source: Source
    pieces: list[Staged]
    """One for each of the source's."""
    bundles: list[Bundle]

    def files(self) -> tuple[list[tuple[str, int, int]], dict[str, int]]:
        """Each file with its first and last day of sales, by the last; and each piece's place there."""
        both = list(zip(self.source.pieces, self.pieces, strict=True))
        spans: dict[str, list[int]] = {}
        for piece, staged in both:
            spans.setdefault(str(piece.part.address), []).extend(staged.sold_days or ())
        files = [(name, min(days, default=0), max(days, default=0)) for name, days in spans.items()]
        files.sort(key=lambda file: (file[2], re.sub(r"\d+", lambda number: number[0].zfill(20), file[0])))
        numbers = {name: number for number, (name, _, _) in enumerate(files)}
        return files, {staged.name: numbers[str(piece.part.address)] for piece, staged in both if staged.name}


@dataclass(frozen=True)
class Staging:
    job: Job
    scratch: Scratch
    cache: PieceCache
    workers: Workers
    findings: Findings

    def run(self, planned: list[tuple[Table, Source]]) -> list[StagedTable]:
        """The tables that could be read in full."""
        sources = {table.number: source for table, source in planned}
        ready = [(table, source) for table, source in planned if self._can_stage(table, sources)]
        results, staged = iter(self._stage(ready, sources)), []
        for table, source in ready:
            pieces = [next(results) for _ in source.pieces]
            self.findings.add_some((piece.findings for piece in pieces), table.location)
            has_rows = any(piece.name for piece in pieces)
            if has_rows and (table.is_sales or all(piece.readable for piece in pieces)):
                staged.append(StagedTable(table, source, pieces, self._bundles(table, source, pieces)))
            elif not any(piece.findings.problems for piece in pieces):
                coded = f" whose {quoted(table.codes)} the calendar has" * bool(table.codes)
                self.findings.problems.append(f"{table.location} has no rows{coded}. Check the export.")
        merges = [
            (each.table, bundle, next(piece.extras for piece in each.pieces if piece.name))
            for each in staged
            for bundle in each.bundles
            if len(bundle.pieces) > 1 and not self.cache.has(bundle.name)
        ]
        if merges:
            list(self.workers.tasks("Merging small files", partial(merge_pieces, self.scratch), merges))
        bundles = [bundle for each in staged for bundle in each.bundles]
        self.cache.save({name for b in bundles for name in [b.name, *b.pieces] if name.startswith(CACHED)})
        return staged

    def _can_stage(self, table: Table, sources: dict[int, Source]) -> bool:
        """A table with codes first needs their dates from its calendar. A mere calendar is not staged."""
        if table.codes:
            if table.calendar not in sources:
                return False
            work = partial(list_codes, self.job.data.date, self.scratch, table, sources[table.calendar])
            problems = self.workers.call("Reading the calendar", work)
            self.findings.add(Findings(problems))
            return not problems
        return bool(table.values) or not table.dated

    def _stage(self, ready: list[tuple[Table, Source]], sources: dict[int, Source]) -> list[Staged]:
        results: list[Staged | None] = []
        missing: list[tuple[int, str | None, PieceTask]] = []
        for table, source in ready:
            dating = sources[table.calendar] if table.codes else None
            calendar = (
                [self.cache.memo.key(p.file, dating.date_order) for p in dating.pieces] if dating else []
            )
            bare = replace(source, pieces=[])
            for number, piece in enumerate(source.pieces):
                task = PieceTask(table, bare, piece, f"{table.number}-{number}")
                key = self.cache.key(task, calendar)
                results.append(self.cache.recall(key))
                if results[-1] is None:
                    named = replace(task, name=self.cache.name(key, self.job.cutoff)) if key else task
                    missing.append((len(results) - 1, key, named))
        if missing:
            work = partial(stage_piece, self.job, self.scratch)
            found = self.workers.map("Reading files", work, [task for _, _, task in missing])
            for (place, key, _), staged in zip(missing, found, strict=True):
                results[place] = staged
                self.cache.keep(key, staged)
        return [staged for staged in results if staged]

    def _bundles(self, table: Table, source: Source, pieces: list[Staged]) -> list[Bundle]:
        both = [
            (piece.file, staged) for piece, staged in zip(source.pieces, pieces, strict=True) if staged.name
        ]
        names = [str(staged.name) for _, staged in both]
        if not table.dated:
            return [Bundle(name, [name]) for name in names]
        bundles: list[Bundle] = []
        for run in group_pieces([(file, staged.rows) for file, staged in both]):
            members = [names[place] for place in run]
            lasting = all(name.startswith(CACHED) for name in members)
            name = self.cache.name(members) if lasting else f"{table.number}-bundle-{len(bundles)}"
            bundles.append(Bundle(name if len(run) > 1 else members[0], members))
        return bundles
