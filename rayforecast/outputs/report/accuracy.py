"""What the page says of accuracy: the backtest, and earlier runs against actual sales."""

from __future__ import annotations

from typing import Any

import pyarrow.compute as pc

from rayforecast.forecasting.evaluation import track_record
from rayforecast.forecasting.evaluation.tables import SERIES_LEVEL
from rayforecast.job.columns import TOTAL, level_name
from rayforecast.models.registry import REFERENCE
from rayforecast.outputs.report.curves import label, numbers
from rayforecast.platform.storage.folder import Folder


def backtest_scores(run: Folder, manifest: dict[str, Any]) -> dict[str, Any] | None:
    if not manifest["accuracy"]:
        return None
    published, overall = manifest["models"]["published"], manifest["accuracy"]["scores"]
    columns = ["model", "origin", "level", "step", "kind", "rmae", "bias", "coverage"]
    table = (run / "backtest").read_table("scores.parquet", columns).filter(pc.field("origin").is_null())
    whole, series = pc.field("step").is_null(), pc.field("level") == SERIES_LEVEL
    ours, any_kind = pc.field("model") == published, pc.field("kind").is_null()
    names = {level_name(columns): label(columns) for columns in manifest["job"]["aggregates"] if columns}
    kinds = table.filter(whole & series & ~any_kind).to_pylist()
    naive = {row["kind"]: row["rmae"] for row in kinds if row["model"] == REFERENCE}
    steps = table.filter(~whole & series & any_kind).sort_by("step")
    levels, weights = table.filter(whole & ~series & any_kind).to_pylist(), manifest["models"]["weights"]
    return {
        "total": next((row for row in levels if row["level"] == TOTAL), overall[published]),
        "ours": overall[published],
        "naive": overall[REFERENCE],
        "models": sorted(overall.items(), key=lambda pair: (pair[0] != published, -weights.get(pair[0], 0))),
        "levels": [row | {"name": names.get(row["level"], row["level"])} for row in levels],
        "kinds": [row | {"naive": naive.get(row["kind"])} for row in kinds if row["model"] == published],
        "steps": {
            "ours": steps.filter(ours).select(["step", "rmae"]).to_pydict(),
            "naive": steps.filter(pc.field("model") == REFERENCE).select(["step", "rmae"]).to_pydict(),
        },
    }


def earlier_totals(run: Folder, manifest: dict[str, Any]) -> list[dict[str, Any]]:
    """Each scored run's forecast and actual totals, by date."""
    if not manifest["track_record"]:
        return []
    table, found = (run / "details").read_table(track_record.TOTALS), []
    for earlier in manifest["track_record"]:
        rows = table.filter(pc.field("run") == earlier["run"]).to_pydict()
        totals = {name: numbers(rows[name]) for name in ("forecast", "actual")}
        found.append({"cutoff": earlier["cutoff"], "dates": list(map(str, rows["date"])), **totals})
    return found
