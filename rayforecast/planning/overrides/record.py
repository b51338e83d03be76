"""Whether overrides helped. Each run scores the periods that have passed since the run before it, and adds
them to that run's record, so the record outlives both the rows of the overrides and the runs.

An override is judged on its total, over the periods that have passed. `add: 900` for a week is right
whichever day the order came on.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import match
from rayforecast.forecasting.accuracy.directory import SeriesDirectory
from rayforecast.forecasting.accuracy.past import UNREADABLE, Past, Records
from rayforecast.forecasting.final import OVERRIDDEN, part_name, write_part
from rayforecast.job.columns import OVERRIDE, UNADJUSTED
from rayforecast.job.data import DataSpec
from rayforecast.job.planning import AMOUNTS, NOTES
from rayforecast.panel.dataset import Dataset
from rayforecast.planning.overrides.listing import LISTED, PASSED
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.platform.storage.shards import read_shard

SCORED = "override_scores"
NAMED = 10
"""How many authors, and how many reasons, the manifest lists."""
_IDENTITY = ["series", "start", "end", *AMOUNTS, *NOTES]
"""What stays the same when other rows or files come and go."""
_SUMS = ["rows", "actual", UNADJUSTED, "mean"]


def scores_by(scores: pa.Table, column: str) -> pa.Table:
    """For each author or reason, with the most overrides first."""
    names = ["helped", "error_unadjusted", "error", "actual"]
    found = scores.group_by(column, use_threads=False).aggregate(
        [([], "count_all"), *((x, "sum") for x in names)]
    )
    columns = {column: found[column], "overrides": found["count_all"]} | {x: found[f"{x}_sum"] for x in names}
    return pa.table(columns).sort_by([("overrides", "descending"), (column, "ascending")])


@dataclass(frozen=True)
class OverrideRecord:
    dataset: Dataset
    spec: DataSpec
    output: Output
    scratch: Folder

    def write(self, run: Folder, workers: Workers) -> tuple[dict[str, Any], list[str]]:
        """Once `run` has its list of overrides. Returns the scores for the manifest, and warnings."""
        listed, warnings = (run / LISTED).read_table(part_name(0)), []
        parts = [_with_sums(listed.slice(0, 0), np.zeros((len(_SUMS), 0)))]
        if past := self._before():
            try:
                folder = self.output.run_folder(past.run)
                earlier = (folder / LISTED).read_table(part_name(0))
                added = _with_sums(earlier, self._sums(past, len(earlier), workers))
                parts += [(folder / SCORED).read_table(part_name(0)).select(added.column_names), added]
                warnings += _born_late(listed, earlier)
            except UNREADABLE as error:
                warnings.append(
                    f"The overrides' scores start anew, since run {past.run} is unreadable. ({error})"
                )
        scores = _judged(pa.concat_tables(parts))
        write_part(run / SCORED, 0, scores)
        return {f"by_{name}": scores_by(scores, name).slice(0, NAMED).to_pylist() for name in NOTES}, warnings

    def _before(self) -> Past | None:
        """The last run with overrides, and those of its periods that no later run forecast."""
        end = self.dataset.timeline.length
        for past in Records(self.output, self.spec, self.dataset.timeline, []).published():
            if past.overridden:
                return past.only(past.periods < end)
            end = past.origin
        return None

    def _sums(self, past: Past, count: int, workers: Workers) -> np.ndarray:
        folder, sums = self.output.run_folder(past.run) / OVERRIDDEN, np.zeros((len(_SUMS), count))
        directory = SeriesDirectory(self.dataset, self.spec.keys, self.scratch)
        directory.build(workers)
        for each in workers.tasks(
            "Scoring overrides", partial(self._sum_file, directory, past, folder, count), past.files
        ):
            sums += each
        return sums

    def _sum_file(
        self, directory: SeriesDirectory, past: Past, folder: Folder, count: int, file: str
    ) -> np.ndarray:
        rows, dates = (
            folder.read_table(file),
            pa.array(self.dataset.timeline.dates(past.periods), pa.date32()),
        )
        rows = rows.filter(pc.is_in(rows[self.spec.date], dates))
        if not len(rows):
            return np.zeros((len(_SUMS), count))
        periods, actual = past.periods[pc.index_in(rows[self.spec.date], dates)], np.full(len(rows), np.nan)
        shards, series = directory.find(rows, past.files.index(file) / len(past.files))
        for shard in np.unique(shards[shards >= 0]).tolist():
            own = shards == shard
            actual[own] = read_shard(self.dataset, shard).by_code().sales[series[own], periods[own]]
        known = ~np.isnan(actual)
        values = [known, actual, rows[UNADJUSTED].to_numpy(), rows["mean"].to_numpy()]
        return np.stack([np.bincount(rows[OVERRIDE].to_numpy()[known] - 1, x[known], count) for x in values])


def _with_sums(listed: pa.Table, sums: np.ndarray) -> pa.Table:
    columns = {name: listed[name] for name in _IDENTITY} | dict(zip(_SUMS, sums, strict=True))
    return pa.table(columns | {"rows": sums[0].astype(np.int64)}).filter(sums[0] > 0)


def _judged(parts: pa.Table) -> pa.Table:
    found = parts.group_by(_IDENTITY, use_threads=False).aggregate([(name, "sum") for name in _SUMS])
    columns = {name: found[name] for name in _IDENTITY} | {name: found[f"{name}_sum"] for name in _SUMS}
    before, after = (pc.abs(pc.subtract(columns[name], columns["actual"])) for name in (UNADJUSTED, "mean"))
    return pa.table(columns | {"error_unadjusted": before, "error": after, "helped": pc.less(after, before)})


def _born_late(listed: pa.Table, earlier: pa.Table) -> list[str]:
    """A new row whose dates have already passed most likely has a wrong year or month."""
    passed, names = listed.filter(pc.equal(listed["status"], PASSED)), ["series", "start", "end"]
    now, before = (
        pa.table({x: each[x].cast(pa.string()).fill_null("") for x in names}) for each in (passed, earlier)
    )
    new = np.flatnonzero(match(now, before, names) < 0) if len(now) else np.zeros(0, int)
    return [
        f"Look at the override in {passed['source'][row]}: it is new, and its dates have passed, so it "
        f"changes nothing.{f' There are {len(new):,} such rows.' * (len(new) > 1)}"
        for row in new[:1]
    ]
