"""What the page shows of a selection of series: its history, forecast, drivers and scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.errors import Damaged, JobError, StorageError
from rayforecast.job.columns import TOTAL, driver_names, level_name, quantile_column
from rayforecast.outputs.report.curves import numbers
from rayforecast.outputs.results import open_run
from rayforecast.outputs.viewer.labels import Selection, SeriesLabels
from rayforecast.outputs.viewer.trust import trust
from rayforecast.panel.frequency import Frequency
from rayforecast.planning import history
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.platform.storage.scenarios import scenario_runs

_REMEMBERED = 256


@contextmanager
def reading(run_id: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, pa.ArrowInvalid, Damaged) as error:
        raise StorageError(f"Files of run {run_id} are missing or damaged. Open another run.") from error


class RunContent:
    def __init__(self, output: str, run_id: str | None = None) -> None:
        self.run, self.output = open_run(output, run_id), Output(output)
        self.folder, self.job = Folder(self.run.path), self.run.manifest["job"]
        self.horizon: int = self.job["horizon"]
        with reading(self.run.id):
            self.past = self.folder.read_json(history.DATES) if self.folder.exists(history.DATES) else []
            self.labels = SeriesLabels(self.folder, self.job["data"]["keys"], self.horizon, bool(self.past))
            if len(self.labels.forecast) != self.run.manifest["counts"]["series"]:
                raise FileNotFoundError("they do not have the series that the manifest counts")
        # A run never changes, and the sum of a large selection takes seconds.
        self.curve = lru_cache(_REMEMBERED)(self._curve)
        self.drivers = lru_cache(_REMEMBERED)(self._drivers)

    def about(self) -> dict[str, Any]:
        """What holds for every selection."""
        manifest, levels, columns = self.run.manifest, self.job["quantiles"], self.labels.columns
        return {
            **{name: manifest[name] for name in ("run", "cutoff", "created", "refused", "warnings")},
            **{name: self.job["data"][name] for name in ("target", "frequency", "keys")},
            "period": Frequency.of(self.job["data"]["frequency"]).noun,
            "trust": trust(manifest),
            "columns": list(columns),
            "numbers": [
                name for name in list(columns)[len(self.labels.keys) :] if columns[name].numbers is not None
            ],
            "series": len(self.labels.forecast),
            "past": self.past,
            "future": manifest["totals"]["dates"],
            "band": f"{100 * (levels[-1] - levels[0]):.6g}%" if levels[1:] else None,
            "edges": [quantile_column(levels[0]), quantile_column(levels[-1])],
            "orders": bool(self.job.get("orders")),
            "exceptions": "exceptions" in manifest,
        }

    @cached_property
    def exceptions(self) -> pa.Table:
        return self.run.exceptions(arrow=True)

    def select(self, selection: Selection) -> np.ndarray:
        series = self.labels.select(selection)
        if not len(series):
            named = " and ".join(
                f"{name} {'(none)' if value is None else value}" for name, value in selection
            )
            raise JobError(f"No series of this run has {named}.")
        return series

    def sums(self, folder: Folder, series: np.ndarray, columns: list[str]) -> np.ndarray:
        """[columns, H]: summed over the series."""

        def add(table: pa.Table, rows: np.ndarray) -> np.ndarray:
            steps = rows % self.horizon
            return np.stack([np.bincount(steps, table[name].to_numpy(), self.horizon) for name in columns])

        return np.sum(list(self.labels.files.reduce(folder, series, self.horizon, columns, add)), axis=0)

    def listed_sums(self, series: np.ndarray, column: str) -> np.ndarray:
        """The sum of one of the history's columns of lists; NaN where no series has a value."""

        def add(table: pa.Table, _: np.ndarray) -> np.ndarray:
            values = history.as_array(table[column])
            return np.stack([np.fmax(values, 0).sum(axis=0, dtype=np.float64), ~np.isnan(values).all(axis=0)])

        if not self.past:
            return np.empty(0)
        found = self.labels.files.reduce(self.folder / history.FOLDER, series, 1, [column], add)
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
            values = self.sums(self.folder / "forecasts", series, columns if len(series) == 1 else ["mean"])
        lone = len(series) == 1
        return {
            "series": len(series),
            "total": float(values[0].sum(dtype=np.float64)),
            "sales": numbers(self.listed_sums(series, history.SALES) if sales is None else sales),
            "mean": numbers(values[0]),
            "band": [numbers(edge) for edge in values[1:]] or None,
            "labels": [(name, each.text(series[0])) for name, each in self.labels.columns.items() if lone],
            "lead_times": self._lead_times(series) if lone and self.job.get("lead_times") else [],
        }

    def keyed_rows(self, name: str, series: int) -> pa.Table:
        """One series' rows of a table that has a file for each of the forecasts', but other rows."""
        ((file, _),) = self.labels.files.split(np.array([series]))
        table = (self.folder / name).read_table(file)
        for key, value in self.labels.naming(series):
            table = table.filter(pc.equal(table[key].cast(pa.string()), value))
        return table

    def _lead_times(self, series: np.ndarray) -> list[dict[str, Any]]:
        columns = ["periods", "mean", *map(quantile_column, self.job["quantiles"])]
        return self.keyed_rows("lead_times", series[0]).select(columns).to_pylist()

    @property
    def driver_names(self) -> list[str]:
        explained = self.job.get("explain")
        return driver_names(explained, bool(self.job.get("overrides"))) if explained else []

    def _drivers(self, selection: Selection) -> list[tuple[str, list[float | None]]]:
        if not (names := self.driver_names):
            return []
        sums = self.sums(self.folder / "drivers", self.select(selection), names)
        return [(name, numbers(values)) for name, values in zip(names, sums, strict=True)]

    def scenarios(self, selection: Selection) -> list[dict[str, Any]]:
        """Looked for on each call, since a planner makes them while the page is open.

        One that was made from another run has only its name and that run.
        """
        series, found = self.select(selection), list[dict[str, Any]]()
        for name, (run, folder) in scenario_runs(self.output).items():
            found.append({"name": name, "run": run})
            if run == self.run.id:
                mean, baseline = self.sums(folder / "forecasts", series, ["mean", "baseline"])
                found[-1] |= {
                    "mean": numbers(mean),
                    "total": mean.sum(),
                    "change": mean.sum() - baseline.sum(),
                }
        return found

    def rows(self, name: str, series: np.ndarray, each: int, columns: list[str] | None = None) -> pa.Table:
        """Of a table that has `each` rows for every series."""
        return pa.concat_tables(
            self.labels.files.reduce(self.folder / name, series, each, columns, lambda rows, _: rows)
        )
