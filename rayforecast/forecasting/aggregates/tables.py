"""The levels as tables: their forecasts, the report's details and their scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.forecasting.evaluation.metrics import QUANTILE_SUMS, SUMS
from rayforecast.forecasting.evaluation.tables import score_table
from rayforecast.job.columns import TOTAL, quantile_column
from rayforecast.job.schema import Job
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.storage.folder import Folder

DETAILED_NODES = 50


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
        rows = np.argsort(-values["mean"].sum(axis=1), kind="stable")[:DETAILED_NODES]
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


def publish(source: Folder, run: Folder, levels: list[str], model: str) -> dict[str, int]:
    rows = {}
    for name in levels:
        table = (source / "forecasts").read_table(f"{name}.parquet")
        table = table.append_column("model", pa.repeat(model, len(table)))
        (run / "aggregates" / name).write_table("part-00000.parquet", table, compression="zstd")
        rows[name] = len(table)
    for name in dict.fromkeys([TOTAL, *levels]):
        file = f"{name}.parquet"
        (run / "details" / "levels").write_bytes(file, (source / "details").read_bytes(file))
    return rows


def level_scores(sums: dict[str, list[np.ndarray]], origins: np.ndarray, job: Job) -> pa.Table:
    """From each level's `score_sums` at each origin."""
    shape = (len(origins), 1, job.horizon + 1, len(SUMS) + len(QUANTILE_SUMS) * len(job.quantiles))
    table = score_table(
        {name: np.reshape(parts, shape) for name, parts in sums.items()}, origins, job.quantiles
    )
    # Each level was scored in the place of a model.
    table = table.set_column(table.column_names.index("level"), "level", table["model"]).drop_columns("model")
    return table.filter(pc.field("kind").is_null() & (pc.field("points") > 0))
