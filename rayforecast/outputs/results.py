"""Reading a published run."""

from __future__ import annotations

import html
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rayforecast.errors import Damaged, JobError, StorageError
from rayforecast.job.columns import EXCEPTIONS, level_name, quantile_column, rollup_folder
from rayforecast.job.locations import absolute, check_address
from rayforecast.job.planning import NOTES
from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import MANIFEST, Output

if TYPE_CHECKING:
    import pandas as pd
    from plotly.graph_objects import Figure

Keys = Mapping[str, Any]


def open_run(output: str | os.PathLike[str], run: str | None = None) -> Run:
    """The run with the id `run` in a job's output; by default, the latest. A run's own folder will do too."""
    try:
        address = absolute(check_address(os.fspath(output)), "")
    except ValueError as error:
        raise JobError(f"The output's address: {error}") from None
    if os.path.isfile(address):
        raise JobError(f"{address} is a file. Give the job's `output` folder, or a run's folder.")
    home = _home(address)
    found = (
        home.manifest(run or "in this folder")["run"] if isinstance(home, _OneRun) else run or home.latest()
    )
    if found is None:
        raise JobError(
            f"There is no published run in {address}. Give the job's `output`, or use `rayforecast run`."
        )
    if run not in (None, found):
        raise JobError(f"{address} is the folder of run {found}. To open {run!r}, give the job's `output`.")
    home.manifest(found)
    return Run(address, found)


class _OneRun(Output):
    """A run's folder, wherever it has been copied to."""

    def run_folder(self, run_id: str) -> Folder:
        return self.root


def _home(address: str) -> Output:
    return _OneRun(address) if Folder(address).exists(MANIFEST) else Output(address)


class Run:
    """One run. Its tables come as pandas, or with `arrow=True` as Arrow.

    `keys` maps key columns to a value or a list of values, such as `{"store": "S1", "item": [7, 8]}`.
    """

    def __init__(self, output: str, run_id: str) -> None:
        self._output, self.id = output, run_id

    def __repr__(self) -> str:
        return f"Run({self._output!r}, {self.id!r})"

    @cached_property
    def path(self) -> str:
        """The run's folder."""
        return _home(self._output).run_folder(self.id).uri

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return _home(self._output).manifest(self.id)

    def forecasts(self, keys: Keys | None = None, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """The series' forecasts; with `keys`, only the rows that match."""
        return _shaped(self._read("forecasts", self.manifest["job"]["data"]["keys"], keys), arrow)

    def aggregates(
        self, level: str | Sequence[str], keys: Keys | None = None, *, arrow: bool = False
    ) -> pd.DataFrame | pa.Table:
        """The forecasts of a level, given as its name (`total`, `state-dept`) or as its columns."""
        name, columns = self._level(level)
        return _shaped(self._read(f"aggregates/{name}", columns, keys), arrow)

    def _level(self, level: str | Sequence[str]) -> tuple[str, list[str]]:
        levels = {level_name(columns): columns for columns in self.manifest["job"]["aggregates"]}
        wanted = [level] if isinstance(level, str) else list(level)
        for name, columns in levels.items():
            if name == level or sorted(columns) == sorted(wanted):
                return name, columns
        remedy = f"It has {list(levels)}." if levels else "Add it to the job's `aggregates`, and run again."
        raise JobError(f"Run {self.id} has no level {level!r}. {remedy}")

    def lead_times(self, keys: Keys | None = None, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """The mean and the quantiles of each series' demand, summed over its first `periods` steps."""
        return _shaped(self._read_optional("lead_times", "lead_times", keys), arrow)

    def rollup(
        self,
        name: str,
        level: str | Sequence[str] | None = None,
        keys: Keys | None = None,
        arrow: bool = False,
    ) -> pd.DataFrame | pa.Table:
        """Totals by `week`, `month` and so on: of the series, or of a `level` as `aggregates` takes it."""
        job = self.manifest["job"]
        if name not in job.get("rollups", []):
            raise JobError(
                f"Run {self.id} has no rollup {name!r}. Add it to `rollups`, and run or predict again."
            )
        folder, columns = (None, job["data"]["keys"]) if level is None else self._level(level)
        table = self._read(rollup_folder(name, folder), columns, keys, in_step=level is None)
        return _shaped(table, arrow)

    def orders(self, keys: Keys | None = None, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """What to order for each series. `order` is empty where its stock is not known."""
        return _shaped(self._read_optional("orders", "orders", keys), arrow)

    def drivers(self, keys: Keys | None = None, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """Each forecast as its `base`, and the units that each column of the job's `explain` adds."""
        return _shaped(self._read_optional("drivers", "explain", keys), arrow)

    def overrides(self, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """Each row of the job's `overrides`, with its `status` and what it did to the mean."""
        return _shaped(self._read_optional("overrides", "overrides", None), arrow)

    def override_scores(self, by: str | None = None, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """Whether each override so far has helped; or their sums `by` `author` or `reason`."""
        if by not in (None, *NOTES):
            raise JobError(f"by should be 'author' or 'reason', but is {by!r}.")
        scores = self._read_optional("override_scores", "overrides", None)
        if by:
            from rayforecast.planning.overrides.record import scores_by  # Slow to import.

            scores = scores_by(scores, by)
        return _shaped(scores, arrow)

    def exceptions(self, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """The series and stores to look at first, by `units_at_stake`."""
        if "exceptions" not in self.manifest:
            raise JobError(f"Run {self.id} is from before there were exception lists. Run or predict again.")
        try:
            return _shaped(Folder(self.path).read_table(EXCEPTIONS), arrow)
        except (FileNotFoundError, Damaged) as error:
            raise StorageError(
                f"The exceptions of run {self.id} are missing or damaged. ({error})"
            ) from error

    def _read_optional(self, name: str, setting: str, keys: Keys | None) -> pa.Table:
        job = self.manifest["job"]
        if not job.get(setting):
            raise JobError(
                f"Run {self.id} has no {name}. Add `{setting}` to the job, and run or predict again."
            )
        return self._read(name, job["data"]["keys"], keys, in_step=True)

    def scores(self, *, arrow: bool = False) -> pd.DataFrame | pa.Table:
        """The backtest's scores by model, origin, level, step and kind; null there means all of them."""
        if not self.manifest["accuracy"]:
            raise JobError(f"Run {self.id} has no scores, since its models had no backtest.")
        table = self._read("backtest", [], None)
        return table if arrow else _shaped(table, arrow).astype({"step": "Int64"})

    def plot(self, keys: Keys, history: pd.Series | None = None) -> Figure:
        """One series' forecast and band. Pass its sales as `history`, indexed by date, to see them too."""
        job = self.manifest["job"]
        names = job["data"]["keys"]
        rows = self._read("forecasts", names, keys)
        if (count := len(rows) // job["horizon"]) != 1:
            raise JobError(f"{count:,} series match {keys!r}. Name one, with a value for each of {names}.")
        title = ", ".join(f"{name} {rows[name][0].as_py()}" for name in names)
        return _figure(rows, job, title, history)

    def _read(self, name: str, columns: list[str], keys: Keys | None, in_step: bool = False) -> pa.Table:
        """A table that is `in_step` has a file for each of the forecasts'."""
        if not isinstance(keys, Mapping | None):
            raise JobError(f"keys should be a dictionary from some of {columns} to values, but is {keys!r}.")
        for key in (key for key in keys or {} if key not in columns):
            raise JobError(f"{key!r} is not a key of the run's {name}. The keys are {columns}.")
        folder, reader = Folder(self.path) / name, partial(_read_file, keys or {})
        try:
            files = part_files(folder)
            with ThreadPoolExecutor(8) as pool:
                parts = list(pool.map(lambda file: folder.read(file, reader), files))
            found, expected = sum(rows for _, rows in parts), self.manifest["counts"]["forecast_rows"]
            if in_step and len(files) != len(part_files(Folder(self.path) / "forecasts")):
                raise FileNotFoundError("they are not as many as those of the forecasts")
            if name in ("forecasts", "drivers") and found != expected:
                raise FileNotFoundError("they do not have the rows that the manifest counts")
            return pa.concat_tables(table for table, _ in parts)
        except (FileNotFoundError, pa.ArrowInvalid, Damaged) as error:
            raise StorageError(
                f"The files in {folder.uri} are missing or damaged. Open another run. ({error})"
            ) from error


def part_files(folder: Folder) -> list[str]:
    return [name for name in folder.names() if name.endswith(".parquet") and name[0] not in "._"]


def _shaped(table: pa.Table, arrow: bool) -> pd.DataFrame | pa.Table:
    return table if arrow else table.to_pandas(date_as_object=False)


def _values(field: pa.Field, wanted: Any) -> pa.Array:
    """Through text, so that 7 and "7" both find an integer key, or a text key that reads `7`."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)
    texts = [None if value is None else str(value) for value in (wanted if several else [wanted])]
    try:
        return pa.array(texts, pa.string()).cast(field.type)
    except pa.ArrowInvalid:
        raise JobError(f"Key {field.name!r} holds {field.type} values, and {wanted!r} is not one.") from None


def _may_hold(column: pq.ColumnChunkMetaData, values: pa.Array) -> bool:
    known = column.statistics
    if known is None or not known.has_min_max or values.null_count:
        return True
    low, high = known.min, known.max
    return any(low <= value <= high for value in values.to_pylist())


def _read_file(keys: Keys, source: pa.NativeFile) -> tuple[pa.Table, int]:
    """The rows that match, and how many the file has in all."""
    file = open_parquet(source, whole=not keys)
    return _matching_rows(keys, file) if keys else file.read(), file.metadata.num_rows


def _matching_rows(keys: Keys, file: pq.ParquetFile) -> pa.Table:
    """Row groups are ruled out by their statistics, then by their keys, before any forecast is read."""
    schema = file.schema_arrow
    wanted = {name: _values(schema.field(name), values) for name, values in keys.items()}
    found = [schema.empty_table()]
    for group in range(file.num_row_groups):
        about = file.metadata.row_group(group)
        if all(_may_hold(about.column(schema.names.index(name)), values) for name, values in wanted.items()):
            labels, mask = file.read_row_group(group, list(wanted)), pa.scalar(True)
            for name, values in wanted.items():
                mask = pc.and_(mask, pc.is_in(labels[name], values))
            if pc.any(mask).as_py():
                found.append(file.read_row_group(group).filter(mask))
    return pa.concat_tables(found)


def _literal(text: str) -> str:
    """Plotly reads tags, `$` formulas and `%{}` templates in its labels, and decodes entities last."""
    return html.escape(text, quote=False).replace("$", "&#36;").replace("%", "&#37;")


def _figure(rows: pa.Table, job: dict[str, Any], title: str, history: pd.Series | None) -> Figure:
    import plotly.graph_objects as go

    figure, dates, levels = go.Figure(), rows[job["data"]["date"]].to_pylist(), job["quantiles"]
    if history is not None:
        history = history.sort_index()
        figure.add_scatter(x=history.index, y=history.to_numpy(), name="sales", line_color="#46505c")
    if len(levels) > 1:
        for level, fill in ((levels[0], "none"), (levels[-1], "tonexty")):
            name = quantile_column(level)
            style = {
                "mode": "lines",
                "line_width": 0,
                "fillcolor": "rgba(23,105,190,0.18)",
                "showlegend": False,
            }
            figure.add_scatter(x=dates, y=rows[name].to_pylist(), name=name, fill=fill, **style)
    figure.add_scatter(x=dates, y=rows["mean"].to_pylist(), name="forecast", line_color="#1769be")
    axis = {"title": _literal(job["data"]["target"]), "rangemode": "tozero"}
    return figure.update_layout(
        title=_literal(title), yaxis=axis, hovermode="x unified", template="plotly_white"
    )
