"""Recent accuracy by attribute and lag, from the sums that the run stored."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.errors import JobError
from rayforecast.forecasting.evaluation.track_record import ERRORS
from rayforecast.job.planning import NOTES
from rayforecast.outputs.viewer.content import RunContent


def accuracy(content: RunContent, by: str | None, lag: str | None, value: str | None) -> dict[str, Any]:
    """`chain` and `rows`, the values of `by`, are at one lag or all. `lags` are of one `value`."""
    manifest = content.run.manifest
    found = {"overrides": {name: manifest.get("overrides", {}).get(f"by_{name}", []) for name in NOTES}}
    if not (recent := manifest.get("recent_accuracy")):
        return found
    if lag and not (lag.isascii() and lag.isdigit() and len(lag) < 7):
        raise JobError("`lag` should be a whole number.")
    sums = (content.folder / "details").read_table(ERRORS)
    chain, own = (
        sums.filter(pc.field("attribute").is_null()),
        sums.filter(pc.field("attribute") == (by or "")),
    )
    at_lag = pc.field("lag") == int(lag) if lag else pc.field("lag") > 0
    return found | {
        **{name: recent[name] for name in ("basis", "start", "end")},
        "attributes": sums["attribute"].drop_null().unique().to_pylist(),
        "forecasts": [row["forecast"] for row in recent["scores"]],
        "chain": _scores(chain.filter(at_lag), "value"),
        "rows": sorted(_scores(own.filter(at_lag), "value"), key=lambda row: -row["actual"]),
        "lags": _scores(
            (chain if value is None else own.filter(pc.field("value") == value)).sort_by("lag"), "lag"
        ),
    }


def _scores(sums: pa.Table, by: str) -> list[dict[str, Any]]:
    """For each value of `by`, each forecast's error and bias."""
    names, found = ["actual", "predicted", "error"], dict[Any, dict[str, Any]]()
    for row in (
        sums.group_by([by, "forecast"], use_threads=False).aggregate([(x, "sum") for x in names]).to_pylist()
    ):
        actual, predicted, error = (row[f"{name}_sum"] for name in names)
        scores = found.setdefault(row[by], {by: row[by], "actual": actual, "scores": {}})["scores"]
        scores[row["forecast"]] = (error / actual, predicted / actual - 1) if actual else (None, None)
    return list(found.values())
