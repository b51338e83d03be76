"""The forecasts that were made before today: those of earlier runs, and those of a run's backtest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from rayforecast.errors import RayforecastError, StorageError
from rayforecast.job.columns import UNADJUSTED, quantile_column
from rayforecast.job.data import DataSpec
from rayforecast.models.forecast import Forecast
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output

R = TypeVar("R")
Manifest = dict[str, Any]
BACKTEST_FOLDER = "backtest/forecasts"
REALISED, BACKTEST = "realised", "backtest"
"""What scores are of: forecasts that were published, or those of a backtest."""
UNREADABLE = (RayforecastError, OSError, pa.ArrowException, ValueError, KeyError, TypeError)


@dataclass(frozen=True)
class Past:
    """The forecasts from one cutoff. Each file holds whole series, and each series its steps in order."""

    run: str
    cutoff: date
    horizon: int
    series: int
    quantiles: list[float]
    steps: np.ndarray
    """The steps, from 0, that are now history."""
    periods: np.ndarray
    """Their places in today's timeline."""
    folders: tuple[Folder, ...]
    """Where the files are, and where retention may move them while they are read."""
    files: list[str]
    overridden: bool = False
    fair: bool = True
    """False if its models had learnt from sales past its cutoff, as those of a backfill may."""

    @property
    def origin(self) -> int:
        """The periods of today's timeline that had passed at the cutoff."""
        return int(self.periods[0] - self.steps[0])

    @property
    def of_backtest(self) -> bool:
        """A backtest forecasts an item under its present code, whichever it had then."""
        return self.folders[0].uri.rpartition("/")[0].endswith(BACKTEST_FOLDER)

    def only(self, chosen: np.ndarray) -> Past:
        """With the `chosen` ones of its steps."""
        return replace(self, steps=self.steps[chosen], periods=self.periods[chosen])

    def keys(self, file: str, keys: list[str]) -> pa.Table:
        """A row for each series of the file."""

        def read(source: pa.NativeFile) -> pa.Table:
            opened = open_parquet(source, read_dictionary=keys)
            return opened.read(keys).take(np.arange(0, opened.metadata.num_rows, self.horizon))

        return self._read(file, read)

    def values(self, file: str, series: np.ndarray) -> tuple[Forecast, np.ndarray]:
        """The forecast and the mean without overrides, at `steps`, of these series of the file."""
        names = ["mean", *map(quantile_column, self.quantiles)]
        rows = series[:, None] * self.horizon + self.steps
        found = self._read(file, partial(_read_rows, [*names, *[UNADJUSTED] * self.overridden], rows))
        quantiles = np.stack([found[name] for name in names[1:]], axis=-1)
        return Forecast(found["mean"], quantiles), found.get(UNADJUSTED, found["mean"])

    def _read(self, file: str, reader: Callable[[pa.NativeFile], R]) -> R:
        for folder in self.folders[:-1]:
            with suppress(FileNotFoundError):
                return folder.read(file, reader)
        return self.folders[-1].read(file, reader)


def _read_rows(names: list[str], rows: np.ndarray, source: pa.NativeFile) -> dict[str, np.ndarray]:
    """Loads only the row groups from the first of `rows` to the last."""
    file = open_parquet(source)
    starts = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])
    first, last = np.searchsorted(starts, [rows.min(), rows.max()], side="right") - 1
    table, rows = file.read_row_groups(range(first, last + 1), names), rows - starts[first]
    return {name: table[name].to_numpy()[rows] for name in names}


def unreadable(run: str, error: Exception | str) -> str:
    return f"Run {run} could not be read, so its forecasts were not scored against sales. ({error})"


@dataclass(frozen=True)
class Records:
    """The runs of an output that can be scored against sales on `timeline`."""

    output: Output
    spec: DataSpec
    timeline: Timeline
    warnings: list[str]
    """Gains a line for each run that cannot be read."""

    def published(self) -> Iterator[Past]:
        """One run for each earlier cutoff, newest first: the one that people had before them.

        That is the last one made, unless it was a backfill or was rolled back.
        """
        earliest, stood = str(self.timeline.dates(np.array(-1))), set()
        with suppress(StorageError):
            stood.add(self.output.latest())
        for cutoff, runs in groupby(self._newest_first(), lambda run: run[:10]):
            if not earliest <= cutoff < self.timeline.cutoff.isoformat():
                continue
            found = [manifest for manifest in map(self._manifest, runs) if manifest]
            found.sort(key=lambda each: (each.get("backfill", False), each["run"] not in stood))
            for manifest in found:
                if past := self._past(manifest):
                    stood.update(each["run"] for each in manifest.get("follows", []))
                    yield past
                    break

    def backtests(self) -> Iterator[list[Past]]:
        """The backtest of each run that has kept one, newest first."""
        for run in self._newest_first():
            if self.output.run_folder(run).exists(BACKTEST_FOLDER) and (manifest := self._manifest(run)):
                yield self.backtest(manifest)

    def backtest(self, manifest: Manifest) -> list[Past]:
        """The origins of one run, newest first."""
        root, found = self.output.run_folder(manifest["run"]) / BACKTEST_FOLDER, []
        for cutoff in reversed(root.names()):
            for period in np.flatnonzero(self._history.astype(str) == cutoff):
                dates = self.timeline.dates(period + 1 + np.arange(manifest["job"]["horizon"]))
                found.append(self._described(manifest, cutoff, dates, (root / cutoff,)))
        return [past for past in found if past]

    @property
    def _history(self) -> np.ndarray:
        return self.timeline.dates(np.arange(self.timeline.length))

    def _newest_first(self) -> list[str]:
        """Ids sort by cutoff, and then by time."""
        return self.output.recorded_runs()[::-1]

    def _manifest(self, run: str) -> Manifest | None:
        """None unless the run was published, and forecast what the job does now."""
        try:
            if not (manifest := self.output.kept_manifest(run)) or manifest["refused"]:
                return None
            data, spec = manifest["job"]["data"], self.spec
            theirs = sorted(data["keys"]), data["target"], data["frequency"]
            return manifest if theirs == (sorted(spec.keys), spec.target, spec.frequency) else None
        except UNREADABLE as error:
            self.warnings.append(unreadable(run, error))
            return None

    def _past(self, manifest: Manifest) -> Past | None:
        run = manifest["run"]
        try:
            dates = np.array(manifest["totals"]["dates"], "datetime64[D]")
            folders = (self.output.run_folder(run) / "forecasts", self.output.archive / run / "forecasts")
            past = self._described(manifest, manifest["cutoff"], dates, folders)
            overridden, fair = manifest["job"].get("overrides"), manifest["models_from"][:10] <= run[:10]
        except UNREADABLE as error:
            self.warnings.append(unreadable(run, error))
            return None
        return past and replace(past, overridden=bool(overridden), fair=fair)

    def _described(
        self, manifest: Manifest, cutoff: str, dates: np.ndarray, folders: tuple[Folder, ...]
    ) -> Past | None:
        _, steps, periods = np.intersect1d(dates, self._history, return_indices=True)
        if not len(steps):
            return None
        files = sorted({name for folder in folders for name in folder.names() if name.startswith("part-")})
        job, series = manifest["job"], manifest["counts"]["series"]
        about = date.fromisoformat(cutoff), job["horizon"], series, job["quantiles"]
        return Past(manifest["run"], *about, steps, periods, folders, files)
