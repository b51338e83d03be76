"""What the page shows of a selection of series: its history, forecast, drivers and scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.errors import Damaged, JobError, StorageError
from rayforecast.job.columns import TOTAL, driver_names, level_name, quantile_column
from rayforecast.outputs.report.curves import numbers
from rayforecast.outputs.results import open_run
from rayforecast.outputs.viewer.download import as_csv
from rayforecast.outputs.viewer.labels import Selection, SeriesLabels
from rayforecast.planning import history
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.platform.storage.scenarios import scenarios_of

_CSV_ROWS = 200_000
_REMEMBERED = 256


class RunContent:
    def __init__(self, output: str, run_id: str | None = None) -> None:
        self.run, self.output = open_run(output, run_id), Output(output)
        self.folder, self.job = Folder(self.run.path), self.run.manifest["job"]
        self.horizon: int = self.job["horizon"]
        with self.reading():
            self.past = self.folder.read_json(history.DATES) if self.folder.exists(history.DATES) else []
            self.labels = SeriesLabels(self.folder, self.job["data"]["keys"], self.horizon, bool(self.past))
            if len(self.labels.forecast) != self.run.manifest["counts"]["series"]:
                raise FileNotFoundError("they do not have the series that the manifest counts")
        # A run never changes, and the sum of a large selection takes seconds.
        self.curve = lru_cache(_REMEMBERED)(self._curve)
        self.drivers = lru_cache(_REMEMBERED)(self._drivers)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, pa.ArrowInvalid, Damaged) as error:
            raise StorageError(
                f"Files of run {self.run.id} are missing or damaged. Open another run. ({error})"
            ) from error

    def about(self) -> dict[str, Any]:
        """What holds for every selection."""
        manifest, levels = self.run.manifest, self.job["quantiles"]
        return {
            **{name: manifest[name] for name in ("run", "cutoff", "refused")},
            **{name: self.job["data"][name] for name in ("target", "frequency", "keys")},
            "columns": list(self.labels.columns),
            "series": len(self.labels.forecast),
            "past": self.past,
            "future": manifest["totals"]["dates"],
            "band": f"{100 * (levels[-1] - levels[0]):.6g}%" if levels[1:] else None,
        }

    def select(self, selection: Selection) -> np.ndarray:
        series = self.labels.select(selection)
        if not len(series):
            raise JobError(f"No series of this run has {dict(selection)}.")
        return series

    def _sums(self, folder: Folder, series: np.ndarray, columns: list[str]) -> np.ndarray:
        """[columns, H]: summed over the series."""

        def add(table: pa.Table, rows: np.ndarray) -> np.ndarray:
            steps = rows % self.horizon
            return np.stack([np.bincount(steps, table[name].to_numpy(), self.horizon) for name in columns])

        return np.sum(list(self.labels.files.reduce(folder, series, self.horizon, columns, add)), axis=0)

    def _sales(self, series: np.ndarray) -> np.ndarray:
        def add(table: pa.Table, _: np.ndarray) -> np.ndarray:
            sales = table[history.SALES].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
            return np.stack([np.fmax(sales, 0).sum(axis=0, dtype=np.float64), ~np.isnan(sales).all(axis=0)])

        if not self.past:
            return np.empty(0)
        found = self.labels.files.reduce(self.folder / history.FOLDER, series, 1, [history.SALES], add)
        sums, known = np.sum(list(found), axis=0)
        return np.where(known > 0, sums, np.nan)

    def _level(self, series: np.ndarray) -> pa.Table | None:
        """The rows of the member of a published level that holds just these series, if there is one."""
        for columns in self.job["aggregates"]:
            if columns and set(columns) <= set(self.labels.columns):
                member = tuple((name, self.labels.columns[name].text(series[0])) for name in columns)
                if np.array_equal(self.labels.select(member), series):
                    return self.run.aggregates(level_name(columns), dict(member), arrow=True)
        return None

    def _total(self) -> tuple[pa.Table, np.ndarray | None]:
        """The forecast of all series, and their sales if the run has enough of them summed already."""
        table = (self.folder / "details" / "levels").read_table(f"{TOTAL}.parquet")
        sales = table["actual"].to_numpy()[: -self.horizon]
        enough = len(sales) >= len(self.past)
        return table[-self.horizon :], sales[len(sales) - len(self.past) :] if enough else None

    def _curve(self, selection: Selection) -> dict[str, Any]:
        """Quantiles do not add up, so only a series, a published level or the total has a band."""
        series, levels = self.select(selection), self.job["quantiles"]
        columns = ["mean", *map(quantile_column, [levels[0], levels[-1]] if levels[1:] else [])]
        ready, sales = None, None
        if len(series) > 1:
            everything = len(series) == len(self.labels.forecast)
            ready, sales = self._total() if everything else (self._level(series), None)
        if ready is not None and len(ready) == self.horizon:
            values = np.stack([ready[name].to_numpy() for name in columns])
        else:
            values = self._sums(self.folder / "forecasts", series, columns if len(series) == 1 else ["mean"])
        lone = len(series) == 1
        return {
            "series": len(series),
            "total": float(values[0].sum(dtype=np.float64)),
            "sales": numbers(self._sales(series) if sales is None else sales),
            "mean": numbers(values[0]),
            "band": [numbers(edge) for edge in values[1:]] or None,
            "labels": [(name, each.text(series[0])) for name, each in self.labels.columns.items() if lone],
            "lead_times": self._lead_times(series) if lone and self.job.get("lead_times") else [],
        }

    def _lead_times(self, series: np.ndarray) -> list[dict[str, Any]]:
        ((name, _),) = self.labels.files.split(series)
        table = (self.folder / "lead_times").read_table(name)
        for key, value in self.labels.naming(series[0]):
            table = table.filter(pc.equal(table[key].cast(pa.string()), value))
        return table.select(["periods", "mean", *map(quantile_column, self.job["quantiles"])]).to_pylist()

    @property
    def _driver_names(self) -> list[str]:
        explained = self.job.get("explain")
        return driver_names(explained, bool(self.job.get("overrides"))) if explained else []

    def _drivers(self, selection: Selection) -> list[tuple[str, list[float | None]]]:
        if not (names := self._driver_names):
            return []
        sums = self._sums(self.folder / "drivers", self.select(selection), names)
        return [(name, numbers(values)) for name, values in zip(names, sums, strict=True)]

    def scenarios(self, selection: Selection) -> list[dict[str, Any]]:
        """Looked for on each call, since a planner makes them while the page is open."""
        series, found = self.select(selection), []
        for name, folder in scenarios_of(self.output, self.run.id).items():
            mean, baseline = self._sums(folder / "forecasts", series, ["mean", "baseline"])
            change = float(mean.sum() - baseline.sum())
            found.append({"name": name, "mean": numbers(mean), "total": mean.sum(), "change": change})
        return found

    def csv(self, series: np.ndarray) -> Iterator[bytes]:
        """The series' published rows, and their drivers, a piece at a time."""
        size = max(_CSV_ROWS // self.horizon, 1)
        for first in range(0, len(series), size):
            some = series[first : first + size]
            table = self._rows("forecasts", some, None)
            if names := self._driver_names:
                drivers = self._rows("drivers", some, names)
                table = pa.table(table.columns + drivers.columns, table.column_names + drivers.column_names)
            yield as_csv(table, header=first == 0)

    def _rows(self, name: str, series: np.ndarray, columns: list[str] | None) -> pa.Table:
        found = self.labels.files.reduce(
            self.folder / name, series, self.horizon, columns, lambda rows, _: rows
        )
        return pa.concat_tables(found)
