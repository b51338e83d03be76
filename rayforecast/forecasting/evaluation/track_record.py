"""Scores earlier runs' forecasts against the sales that have arrived since.

Each task handles a few files, so none holds the whole chain. A first round stores the scored periods of
today's series under a 64-bit hash of their keys. A second looks the earlier runs' series up by it, so they
may be in any order.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import key_hashes
from rayforecast.errors import RayforecastError
from rayforecast.forecasting.evaluation.metrics import SUMS, score_sums, scores
from rayforecast.job.columns import quantile_column
from rayforecast.job.data import DataSpec
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import MANIFEST, Output
from rayforecast.platform.storage.shards import read_shard

MOST_RUNS = 6
SHARDS_A_TASK, FILES_A_TASK = 40, 4
METRICS = ("wape", "bias", "wql", "coverage")
SCORES, TOTALS = "track_record.parquet", "track_record_totals.parquet"
_UNREADABLE = (RayforecastError, OSError, pa.ArrowException, ValueError, KeyError, TypeError)
_SCHEMA = pa.schema(
    [("run", pa.string()), ("cutoff", pa.date32())]
    + [(name, pa.int64()) for name in ("horizon", "periods", "series", "series_gone")]
    + [(name, pa.float64()) for name in (*METRICS, "band")]
)


@dataclass(frozen=True)
class TrackRecord:
    runs: list[dict[str, Any]] = field(default_factory=list)
    """For the manifest, oldest first."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Earlier:
    run: str
    cutoff: date
    horizon: int
    series: int
    quantiles: list[float]
    steps: np.ndarray
    """The steps, from 0, that are now history."""
    periods: np.ndarray
    """Their places in today's timeline."""
    files: list[str]
    place: float = 0.0
    """How far through the run these files are, from 0 to 1."""


@dataclass(frozen=True)
class _ScoringJob:
    dataset: Dataset
    keys: list[str]
    output: Output
    scratch: Folder
    periods: np.ndarray
    """Those that any run is scored on, in order."""

    @property
    def firsts(self) -> range:
        """The first shard of each task of the first round."""
        return range(0, len(self.dataset.shards), SHARDS_A_TASK)


@dataclass(frozen=True)
class _Scored:
    sums: np.ndarray
    """[1 + scored steps, sums]"""
    series: int
    matched: int
    """The series that are still known."""


def score_earlier_runs(
    dataset: Dataset, spec: DataSpec, output: Output, scratch: Folder, destination: Folder, workers: Workers
) -> TrackRecord:
    """Write the scores and each period's totals to `destination`. With no run to score there are no files."""
    record = TrackRecord()
    chosen = _choose(_comparable(dataset, spec, output, record.warnings))
    if not chosen:
        return record
    periods = np.unique(np.concatenate([earlier.periods for earlier in chosen]))
    plan, rows, totals = _ScoringJob(dataset, spec.keys, output, scratch, periods), [], []
    list(workers.tasks("Gathering recent sales", partial(_cut_shards, plan), plan.firsts))
    tasks = [
        replace(
            earlier,
            files=earlier.files[first : first + FILES_A_TASK],
            place=(first + FILES_A_TASK / 2) / len(earlier.files),
        )
        for earlier in chosen
        for first in range(0, len(earlier.files), FILES_A_TASK)
    ]
    results = list(workers.tasks("Scoring earlier runs", partial(_try_to_score, plan), tasks))
    for earlier in chosen:
        own = [result for task, result in zip(tasks, results, strict=True) if task.run == earlier.run]
        found = _added(earlier, own)
        if isinstance(found, str):
            record.warnings.append(found)
        elif found.sums[0, SUMS.index("points")]:
            rows.append(_row(earlier, found.sums, found.matched))
            totals.append(_totals(dataset, earlier, found.sums))
    if rows:
        destination.write_table(SCORES, pa.Table.from_pylist(rows, _SCHEMA))
        destination.write_table(TOTALS, pa.concat_tables(totals))
    record.runs.extend(row | {"cutoff": row["cutoff"].isoformat()} for row in rows)
    return record


def _warning(run: str, error: Exception | str) -> str:
    return f"Run {run} could not be read, so its forecasts were not scored against sales. ({error})"


def _comparable(dataset: Dataset, spec: DataSpec, output: Output, warnings: list[str]) -> Iterator[_Earlier]:
    """The last published run of each earlier cutoff, newest first. Ids sort by cutoff, then by time."""
    timeline, seen, runs = dataset.timeline, set(), output.root / "runs"
    history = timeline.dates(np.arange(timeline.length))
    for run in reversed(runs.names()):
        if (
            not str(timeline.dates(np.array(-1))) <= run[:10] < timeline.cutoff.isoformat()
            or run[:10] in seen
        ):
            continue
        try:
            if not (runs / run).exists(MANIFEST):
                continue
            manifest = output.manifest(run)
            job, data = manifest["job"], manifest["job"]["data"]
            same = (sorted(data["keys"]), data["target"], data["frequency"])
            if manifest["refused"] or same != (sorted(spec.keys), spec.target, spec.frequency):
                continue
            dates = np.array(manifest["totals"]["dates"], "datetime64[D]")
            _, steps, periods = np.intersect1d(dates, history, return_indices=True)
            files = [name for name in (runs / run / "forecasts").names() if name.startswith("part-")]
            about = date.fromisoformat(manifest["cutoff"]), job["horizon"], manifest["counts"]["series"]
            earlier = _Earlier(run, *about, job["quantiles"], steps, periods, files)
        except _UNREADABLE as error:
            warnings.append(_warning(run, error))
            continue
        if len(steps):
            seen.add(run[:10])
            yield earlier


def _choose(newest_first: Iterator[_Earlier]) -> list[_Earlier]:
    """Oldest first. Nightly runs are thinned out, so as to reach one whose whole horizon has passed."""
    found: list[_Earlier] = []
    for earlier in newest_first:
        found.insert(0, earlier)
        if len(found) >= MOST_RUNS and earlier.steps[-1] == earlier.horizon - 1:
            break
    places = np.linspace(0, len(found) - 1, min(len(found), MOST_RUNS))
    return [found[round(place)] for place in places]


def _cut_shards(plan: _ScoringJob, first: int) -> None:
    hashes, sales = [], []
    for shard in plan.dataset.shards[first : first + SHARDS_A_TASK]:
        panel = read_shard(plan.dataset, shard)
        hashes.append(key_hashes(panel.series, plan.keys))
        sales.append(panel.sales[:, plan.periods])
    order = np.argsort(np.concatenate(hashes))
    for name, parts in (("hashes", hashes), ("sales", sales)):
        plan.scratch.write_arrays(f"{name}-{first}.safetensors", {name: np.concatenate(parts)[order]})


def _look_up(plan: _ScoringJob, hashes: np.ndarray, earlier: _Earlier) -> tuple[np.ndarray, int]:
    """[N, periods]: these series' sales, NaN for those that are gone; and how many were found.

    Series seldom move far from one run to the next, so the search starts where they were.
    """
    periods, likely = earlier.periods, earlier.place * len(plan.dataset.shards) - SHARDS_A_TASK / 2
    sales, columns = (
        np.full((len(hashes), len(periods)), np.nan, np.float32),
        np.searchsorted(plan.periods, periods),
    )
    wanted = np.argsort(hashes)
    for first in sorted(plan.firsts, key=lambda first: abs(first - likely)):
        if not len(wanted):
            break
        known = plan.scratch.read_arrays(f"hashes-{first}.safetensors")["hashes"]
        places = np.minimum(np.searchsorted(known, hashes[wanted]), len(known) - 1)
        found = known[places] == hashes[wanted]
        if found.any():
            stored = plan.scratch.read_arrays(f"sales-{first}.safetensors")["sales"]
            sales[wanted[found]], wanted = stored[np.ix_(places[found], columns)], wanted[~found]
    return sales, len(hashes) - len(wanted)


def _try_to_score(plan: _ScoringJob, earlier: _Earlier) -> _Scored | str:
    """The scores of `earlier.files`, or else a warning."""
    folder, sums = plan.output.run_folder(earlier.run) / "forecasts", []
    try:
        hashes = [
            key_hashes(folder.read(name, partial(_read_keys, plan.keys, earlier)), plan.keys)
            for name in earlier.files
        ]
        sales, matched = _look_up(plan, np.concatenate(hashes), earlier)
        by_file = np.split(sales, np.cumsum([len(each) for each in hashes])[:-1])
        for name, actual in zip(earlier.files, by_file, strict=True):
            forecast, zeros = folder.read(name, partial(_read_forecast, earlier)), np.zeros(len(actual), int)
            about = (zeros, zeros, None, zeros, 1, plan.dataset.whole_numbers)
            sums.append(score_sums(actual, forecast, earlier.quantiles, *about)[0])
    except _UNREADABLE as error:
        return _warning(earlier.run, error)
    return _Scored(np.sum(sums, axis=0), len(sales), matched)


def _added(earlier: _Earlier, results: list[_Scored | str]) -> _Scored | str:
    parts = []
    for result in results:
        if isinstance(result, str):
            return result
        parts.append(result)
    if (read := sum(part.series for part in parts)) != earlier.series:
        return _warning(earlier.run, f"its files hold {read:,} of its {earlier.series:,} series")
    return _Scored(np.sum([part.sums for part in parts], axis=0), read, sum(part.matched for part in parts))


def _read_keys(keys: list[str], earlier: _Earlier, source: pa.NativeFile) -> pa.Table:
    """A file holds whole series, each as its steps in order."""
    file = open_parquet(source, read_dictionary=keys)
    return file.read(keys).take(np.arange(0, file.metadata.num_rows, earlier.horizon))


def _read_forecast(earlier: _Earlier, source: pa.NativeFile) -> Forecast:
    file = open_parquet(source, whole=True)
    values = [
        file.read([name])[name].to_numpy().reshape(-1, earlier.horizon)[:, earlier.steps]
        for name in ["mean", *map(quantile_column, earlier.quantiles)]
    ]
    return Forecast(values[0], np.stack(values[1:], axis=-1))


def _row(earlier: _Earlier, sums: np.ndarray, matched: int) -> dict[str, Any]:
    found, levels = scores(sums[0], earlier.quantiles), earlier.quantiles
    return {
        "run": earlier.run,
        "cutoff": earlier.cutoff,
        "horizon": earlier.horizon,
        "periods": int((sums[1:, SUMS.index("points")] > 0).sum()),
        "series": matched,
        "series_gone": earlier.series - matched,
        **{name: float(found[name]) if np.isfinite(found[name]) else None for name in METRICS},
        "band": round(levels[-1] - levels[0], 6) if levels[1:] else None,
    }


def _totals(dataset: Dataset, earlier: _Earlier, sums: np.ndarray) -> pa.Table:
    known = sums[1:, SUMS.index("points")] > 0
    return pa.table(
        {
            "run": pa.repeat(earlier.run, int(known.sum())),
            "date": pa.array(dataset.timeline.dates(earlier.periods[known]), pa.date32()),
            **{name: sums[1:, SUMS.index(name)][known] for name in ("forecast", "actual")},
        }
    )
