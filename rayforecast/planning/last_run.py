"""What earlier runs forecast for today's series, for the exception list and for `rayforecast view`.

Only the latest run is read. It holds, in its own `details/series/`, what was forecast for its recent past.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.accuracy.directory import SeriesDirectory
from rayforecast.forecasting.accuracy.past import UNREADABLE
from rayforecast.forecasting.scoring import BacktestForecasts
from rayforecast.job.columns import UNADJUSTED
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.planning import history
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output


class Earlier(NamedTuple):
    """NaN where there was no forecast."""

    past: np.ndarray
    """[N, recent periods]: the last forecast of each, from before it."""
    mean: np.ndarray
    """[N, H]: the last run's, and likewise without its overrides."""
    unadjusted: np.ndarray


@dataclass(frozen=True)
class LastRun:
    scratch: Folder
    backtest: BacktestForecasts | None
    """It stands in for the periods that no run has forecast."""
    run: str | None = None
    files: dict[int, list[str]] = field(default_factory=dict)
    """By shard of today: the run's files that have any of its series."""
    warnings: list[str] = field(default_factory=list)

    def of(self, shard: int, panel: Panel) -> Earlier:
        span = history.recent_periods(panel.timeline)
        found = np.full((2, len(panel), span + panel.timeline.horizon), np.nan, np.float32)
        if self.backtest:
            found[0, :, :span] = self.backtest.of_past(shard, panel, span)
        for file in self.files.get(shard, []):
            arrays = self.scratch.read_arrays(f"{shard}-{file}")
            rows, means = arrays["rows"], arrays["means"]
            found[:, rows] = np.where(np.isnan(means), found[:, rows], means)
        return Earlier(found[0, :, :span], *found[:, :, span:])


def find_last_run(
    output: Output,
    spec: DataSpec,
    dataset: Dataset,
    backtest: BacktestForecasts | None,
    scratch: Folder,
    workers: Workers,
) -> LastRun:
    """The latest run, if it forecast the same thing from a cutoff no later than today's."""
    manifest = output.sound_manifest(output.latest())
    if not manifest or manifest["cutoff"] > dataset.timeline.cutoff.isoformat():
        return LastRun(scratch, backtest)
    data, run = manifest["job"]["data"], output.run_folder(manifest["run"])
    if (sorted(data["keys"]), data["target"], data["frequency"]) != (
        sorted(spec.keys),
        spec.target,
        spec.frequency,
    ):
        return LastRun(scratch, backtest)
    directory, files = SeriesDirectory(dataset, spec.keys, scratch), defaultdict(list)
    directory.build(workers)
    names = [name for name in (run / "forecasts").names() if name.startswith("part-")]
    work = partial(_sort_file, directory, run, manifest, names)
    for name, shards in zip(names, workers.tasks("Reading the last run", work, names), strict=True):
        if isinstance(shards, str):
            text = f"Run {manifest['run']} could not be read, so no change since then is listed. ({shards})"
            return LastRun(scratch, backtest, warnings=[text])
        for shard in shards:
            files[shard].append(name)
    return LastRun(scratch, backtest, manifest["run"], dict(files))


def _sort_file(
    directory: SeriesDirectory, run: Folder, manifest: dict[str, Any], names: list[str], name: str
) -> list[int] | str:
    """Store a file's means by today's shards and dates. Returns those shards, or else an error."""
    try:
        keys, dates, means = _read_file(run, manifest, name)
    except UNREADABLE as error:
        return str(error)
    timeline = directory.dataset.timeline
    wanted = timeline.dates(timeline.length + np.arange(-history.recent_periods(timeline), timeline.horizon))
    _, ours, theirs = np.intersect1d(wanted, np.array(dates, "datetime64[D]"), return_indices=True)
    shards, rows = directory.find(keys, (names.index(name) + 0.5) / len(names))
    found = np.unique(shards[shards >= 0]).tolist()
    for shard in found:
        placed = np.full((2, (own := shards == shard).sum(), len(wanted)), np.nan, np.float32)
        placed[:, :, ours] = means[:, own][:, :, theirs]
        directory.folder.write_arrays(f"{shard}-{name}", {"rows": rows[own], "means": placed})
    return found


def _read_file(run: Folder, manifest: dict[str, Any], name: str) -> tuple[pa.Table, list[str], np.ndarray]:
    """The series' keys, some dates, and [2, series, dates]: the means with and without overrides."""
    keys, dates = manifest["job"]["data"]["keys"], manifest["totals"]["dates"]
    columns = ["mean", UNADJUSTED if manifest["job"].get("overrides") else "mean"]
    wanted = list(dict.fromkeys([*keys, *columns]))
    table = (run / "forecasts").read(name, lambda file: open_parquet(file, read_dictionary=keys).read(wanted))
    means = np.stack([table[column].to_numpy().reshape(-1, len(dates)) for column in columns])
    if "exceptions" in manifest:
        past = history.as_array((run / history.FOLDER).read_table(name, [history.FORECASTED]).column(0))
        dates = [*run.read_json(history.DATES)[-past.shape[1] :], *dates]
        means = np.concatenate([np.stack([past, past]), means], axis=2)
    return table.select(keys).take(np.arange(0, len(table), len(manifest["totals"]["dates"]))), dates, means
