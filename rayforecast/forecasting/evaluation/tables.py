"""The table of backtest scores, and its headline."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.forecasting.evaluation.metrics import scores
from rayforecast.panel.kinds import KINDS

SERIES_LEVEL = "series"
DIMENSIONS = ("model", "origin", "level", "step", "kind")


def score_table(sums: dict[str, np.ndarray], origins: np.ndarray, levels: Sequence[float]) -> pa.Table:
    """From each model's sums [origins, kinds, H + 1, sums]. A null origin, step or kind means all."""
    stacked = np.stack(list(sums.values()))
    for axis in (1, 2):
        stacked = np.concatenate([stacked.sum(axis=axis, keepdims=True), stacked], axis=axis)
    model, origin, kind, step = (index.ravel() for index in np.indices(stacked.shape[:-1]))
    found = {name: values.ravel() for name, values in scores(stacked, levels).items()}
    table = pa.table(
        {
            "model": pa.array(list(sums)).take(model),
            "origin": pa.array([None, *origins.tolist()], pa.date32()).take(origin),
            "level": pa.repeat(SERIES_LEVEL, len(model)),
            "step": pa.array(step, pa.int32(), mask=step == 0),
            "kind": pa.array([None, *KINDS]).take(kind),
            **{name: pa.array(values, mask=np.isnan(values)) for name, values in found.items()},
        }
    )
    return table.filter((found["points"] > 0) | (origin + kind + step == 0))


def headline(table: pa.Table) -> dict[str, dict[str, Any]]:
    """Each model's scores over all series, origins and steps."""
    overall = pc.field("level") == SERIES_LEVEL
    for name in ("origin", "step", "kind"):
        overall &= pc.field(name).is_null()
    rows = table.filter(overall).to_pylist()
    return {row["model"]: {name: row[name] for name in row if name not in DIMENSIONS} for row in rows}
