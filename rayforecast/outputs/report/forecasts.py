"""What the page says of the forecast itself: the total, the levels and the sampled series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rayforecast.job.columns import level_name, quantile_column
from rayforecast.job.schema import Job
from rayforecast.outputs.report.curves import curve, curves_within_budget, label, numbers
from rayforecast.outputs.report.sample import ShownSeries
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.storage.folder import Folder


def total_curve(run: Folder, job: Job, timeline: Timeline) -> dict[str, Any]:
    return _node_curves(run, [], job, timeline, 1)[0]


def level_curves(run: Folder, job: Job, timeline: Timeline) -> list[dict[str, Any]]:
    """For each level but the total: its largest nodes (such as stores), and how many it has."""
    levels, found = [columns for columns in job.aggregates if columns], []
    for columns in levels:
        curves = _node_curves(
            run, columns, job, timeline, max(curves_within_budget(timeline) // len(levels), 1)
        )
        folder = run / "aggregates" / level_name(columns)
        rows = sum(folder.read(name, _count_rows) for name in folder.names())
        found.append({"name": label(columns), "count": rows // job.horizon, "curves": curves})
    return found


def _count_rows(source: pa.NativeFile) -> int:
    return pq.read_metadata(source).num_rows


def _node_curves(
    run: Folder, columns: list[str], job: Job, timeline: Timeline, most: int
) -> list[dict[str, Any]]:
    table = (run / "details" / "levels").read_table(f"{level_name(columns)}.parquet")
    periods, horizon = len(table["date"].unique()), timeline.horizon
    names = ["actual", "mean", *map(quantile_column, job.quantiles)]
    values = np.stack([table[name].to_numpy() for name in names], axis=-1).reshape(-1, periods, len(names))
    found = []
    for place, node in enumerate(values[:most]):
        name = label(column[place * periods].as_py() for column in table.columns[: len(columns)])
        past, ahead = node[:-horizon], node[-horizon:]
        found.append(curve(name, past[:, 0], ahead[:, 1], ahead[:, 2:], timeline))
    return found


def sample_curves(sample: ShownSeries, timeline: Timeline) -> dict[str, Any]:
    """Each series once, and for each reason the places of its series, in order."""
    chosen = {series.place: series for ranked in sample.ranked.values() for _, series in ranked}
    places = {place: position for position, place in enumerate(chosen)}
    curves = [
        curve(series.label, series.sales, series.mean, series.quantiles, timeline)
        | {"tested": numbers(series.tested), "error": numbers([series.error])[0]}
        | {"drivers": [numbers(part) for part in series.drivers]}
        for series in chosen.values()
    ]
    orders = {reason: [places[each.place] for _, each in ranked] for reason, ranked in sample.ranked.items()}
    return {"curves": curves, "orders": {reason: order for reason, order in orders.items() if order}}
