"""The levels as tables: their forecasts, the report's details and their scores."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.forecasting.aggregates import floors
from rayforecast.forecasting.evaluation.metrics import QUANTILE_SUMS, SUMS
from rayforecast.forecasting.evaluation.tables import score_table
from rayforecast.job.columns import TOTAL, level_name, quantile_column
from rayforecast.job.schema import Job
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.grouping import group_by
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.storage.folder import Folder

DETAILED_NODES = 50
Move = Callable[[str, pa.Table], pa.Table]
"""From a level's name and table, the table after overrides."""


def recent(sales: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The history that the report shows."""
    return sales[:, -min(26 * timeline.season, 200) :]


@dataclass(frozen=True)
class LevelRows:
    job: Job
    dataset: Dataset
    labels: pa.Table
    """The level's columns, with a row for each node."""

    def write(self, folder: Folder, name: str, forecast: Forecast, history: np.ndarray) -> None:
        values = {"mean": forecast.mean}
        for place, level in enumerate(self.job.quantiles):
            values[quantile_column(level)] = forecast.quantiles[..., place]
        (folder / "forecasts").write_table(f"{name}.parquet", self._forecasts(values))
        (folder / "details").write_table(f"{name}.parquet", self._details(values, history))

    def _forecasts(self, values: dict[str, np.ndarray]) -> pa.Table:
        count, steps = len(values["mean"]), np.arange(self.job.horizon, dtype=np.int32)
        columns = self._nodes(np.arange(count), len(steps))
        columns[self.job.data.date] = pa.array(np.tile(self.dataset.timeline.future(), count), pa.date32())
        columns["step"] = np.tile(steps + 1, count)
        return pa.table(columns | {name: column.ravel() for name, column in values.items()})

    def _details(self, values: dict[str, np.ndarray], history: np.ndarray) -> pa.Table:
        """The largest nodes first. `actual` is null ahead of the cutoff, and the forecasts up to it."""
        rows = _largest(values["mean"])
        timeline, back = self.dataset.timeline, history.shape[1]
        dates = timeline.dates(timeline.length + np.arange(-back, timeline.horizon))
        columns = self._nodes(rows, len(dates))
        added = {"date": pa.array(np.tile(dates, len(rows)), pa.date32())}
        for name, column in {"actual": history, **values}.items():
            room = (0, timeline.horizon) if column is history else (back, 0)
            padded = np.pad(column[rows], ((0, 0), room), constant_values=np.nan).ravel()
            added[name] = pa.array(padded, mask=np.isnan(padded))
        # A level's column may itself be called `date` or `actual`.
        return pa.table(
            {f"{name}_" if name in added else name: labels for name, labels in columns.items()} | added
        )

    def _nodes(self, rows: np.ndarray, periods: int) -> dict[str, pa.Array]:
        columns, types = {}, self.dataset.key_types
        for name in self.labels.column_names:
            labels = (
                self.labels[name].cast(pa.type_for_alias(types[name])) if name in types else self.labels[name]
            )
            columns[name] = labels.take(np.repeat(rows, periods))
        return columns


def publish(source: Folder, run: Folder, job: Job, model: str, move: Move | None = None) -> dict[str, int]:
    """Finer levels go first, since each node is a member of the coarser ones that hold it."""
    rows, done = {}, list[tuple[set[str], floors.Floors]]()
    levels, names = [level_name(each) for each in job.aggregates], list(map(quantile_column, job.quantiles))
    details = {name: (source / "details").read_table(f"{name}.parquet") for name in [TOTAL, *levels]}
    for columns in sorted(job.aggregates + [[]] * (TOTAL not in levels), key=len, reverse=True):
        name = level_name(columns)
        table = (source / "forecasts").read_table(f"{name}.parquet")
        shown = _largest(table["mean"].to_numpy().reshape(-1, job.horizon))
        table = move(name, table) if move else table
        if parts := floors.read(source, name):
            labels, least = floors.joined(parts, columns, job.quantiles)
            own = np.stack([table[each].to_numpy() for each in names], axis=1).reshape(least.shape)
            for finer in (each for held, each in done if held > set(columns)):
                least = np.maximum(least, floors.of_nodes(group_by(finer[0], columns), finer[1], [1]))
            own = np.maximum.accumulate(np.maximum(own, least), axis=2)
            done.append((set(columns), (labels, own)))
            for place, each in enumerate(names):
                table = table.set_column(table.column_names.index(each), each, [own[..., place].ravel()])
        details[name] = _as_published(details[name], table, shown, ["mean", *names], job.horizon)
        if name in levels:
            table = table.append_column("model", pa.repeat(model, len(table)))
            (run / "aggregates" / name).write_table("part-00000.parquet", table, compression="zstd")
            rows[name] = len(table)
    for name, table in details.items():
        (run / "details" / "levels").write_table(f"{name}.parquet", table)
    return rows


def _largest(mean: np.ndarray) -> np.ndarray:
    return np.argsort(-mean.sum(axis=1), kind="stable")[:DETAILED_NODES]


def _as_published(
    details: pa.Table, published: pa.Table, rows: np.ndarray, names: list[str], horizon: int
) -> pa.Table:
    for name in names:
        values = details[name].to_numpy().reshape(len(rows), -1).copy()
        values[:, -horizon:] = published[name].to_numpy().reshape(-1, horizon)[rows]
        details = details.set_column(
            details.column_names.index(name), name, pa.array(values.ravel(), from_pandas=True)
        )
    return details


def level_scores(sums: dict[str, list[np.ndarray]], origins: np.ndarray, job: Job) -> pa.Table:
    """From each level's `score_sums` at each origin."""
    shape = (len(origins), 1, job.horizon + 1, len(SUMS) + len(QUANTILE_SUMS) * len(job.quantiles))
    table = score_table(
        {name: np.reshape(parts, shape) for name, parts in sums.items()}, origins, job.quantiles
    )
    # Each level was scored in the place of a model.
    table = table.set_column(table.column_names.index("level"), "level", table["model"]).drop_columns("model")
    return table.filter(pc.field("kind").is_null() & (pc.field("points") > 0))
