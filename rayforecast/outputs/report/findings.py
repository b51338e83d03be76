"""The report's findings: exceptions, training curves, abnormal days, diagnostics and the map."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.forecasting import cells
from rayforecast.job.columns import EXCEPTIONS
from rayforecast.job.data import DataSpec
from rayforecast.outputs.report.curves import label, numbers
from rayforecast.outputs.report.sample import ShownSeries
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.maps.stage import BOUNDS

MOST_POINTS = 200
MOST_ABNORMAL = MOST_EXCEPTIONS = 10
MOST_MAPS = 30
MOST_CELLS = 5_000


def exceptions(run: Folder) -> list[tuple[str, float, str]]:
    """The label, the units at stake and the note of the first few."""
    rows = zip(
        *(column.to_pylist() for column in run.read_table(EXCEPTIONS)[:MOST_EXCEPTIONS].columns), strict=True
    )
    return [
        (label("all" if key is None else key for key in keys), stake, note)
        for *keys, _, stake, _, note in rows
    ]


def training_curves(run: Folder) -> dict[str, dict[str, list]]:
    found = {}
    for network, points in (run / "models").read_json("training.json").items():
        if points:
            kept = points[:: -(-len(points) // MOST_POINTS)]
            found[network] = {
                name: [point[name] for point in kept] for name in ("step", "train", "validation")
            }
    return found


def abnormal_periods(sample: ShownSeries, timeline: Timeline) -> dict[str, Any] | None:
    """PCAN's mean discrepancy by date, and the most abnormal period of some of the largest series."""
    if sample.discrepancy is None or not sample.discrepancy[1].any():
        return None
    sums, counts = sample.discrepancy
    dates = timeline.dates(np.arange(timeline.length - len(sums), timeline.length)).astype(str).tolist()
    peaks: list[dict[str, Any]] = []
    for _, series in sample.ranked["largest"]:
        if series.discrepancy is not None and (series.discrepancy > 0).any():
            back = int(np.nanargmax(series.discrepancy)) - len(series.discrepancy)
            peaks.append(
                {
                    "label": series.label,
                    "date": dates[back],
                    "sales": float(series.sales[back]),
                    "average": float(np.nanmean(series.sales[-len(series.discrepancy) :])),
                    "score": float(series.discrepancy[back]),
                }
            )
    peaks.sort(key=lambda peak: -peak["score"])
    mean = numbers(sums / np.where(counts, counts, np.nan))
    return {"dates": dates, "mean": mean, "peaks": peaks[:MOST_ABNORMAL]}


def diagnostics(run: Folder, spec: DataSpec) -> dict[str, Any] | None:
    """STANet's Granger shares and periodogram, averaged over its sample."""
    if not (run / "details").exists("diagnostics.parquet"):
        return None
    table = (run / "details").read_table("diagnostics.parquet")
    # By position, since a column that shares a key's name has been renamed.
    *shares, _, _, frequencies, power = table.columns[len(spec.keys) :]
    parents = [*spec.categories, *([spec.brand] if spec.brand else [])]
    means = [pc.mean(column).as_py() for column in shares]
    spectra = np.array(power.to_pylist(), float)
    spectra = spectra[spectra.sum(axis=1) > 0]
    found: dict[str, Any] = {
        "series": len(table),
        "parents": list(zip(parents, means[::2], means[1::2], strict=True)),
        "spectrum": None,
    }
    if len(spectra):
        share = (spectra / spectra.sum(axis=1, keepdims=True)).mean(axis=0)
        found["spectrum"] = {"length": numbers(1 / np.array(frequencies[0].as_py())), "share": numbers(share)}
    return found


def maps(run: Folder) -> dict[str, Any] | None:
    """ASFC's cells, with their forecasts summed over the horizon. The largest maps come first."""
    if not (run / "details").exists(cells.TABLE):
        return None
    about = ["category", *BOUNDS, "stores"]
    table = (run / "details").read_table(cells.TABLE, [*about, "row", "column", "mean"])
    table = table.group_by([*about, "row", "column"], use_threads=False).aggregate([("mean", "sum")])
    totals = table.group_by("category", use_threads=False).aggregate([("mean_sum", "sum")])
    found: list[dict[str, Any]] = []
    room = MOST_CELLS
    for name in totals.sort_by([("mean_sum_sum", "descending")])["category"][:MOST_MAPS].to_pylist():
        own = table.filter(pc.field("category").is_null() if name is None else pc.field("category") == name)
        if found and len(own) > room:
            break
        found.append(_map(name, own.sort_by([("mean_sum", "descending")])[:room]))
        room -= len(own)
    return {"count": len(totals), "maps": found} if found else None


def _map(name: str | None, table: pa.Table) -> dict[str, Any]:
    bounds = {side: table[side].to_numpy().astype(float).round(4).tolist() for side in BOUNDS}
    values = {"stores": table["stores"].to_pylist(), "total": numbers(table["mean_sum"].to_numpy())}
    return {"label": label([name]), **bounds, **values}
