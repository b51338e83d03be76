"""The horizon of a selection, period by period, beside all that a planner would check it against."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.final import OVERRIDDEN, part_name
from rayforecast.job.columns import OVERRIDE, OVERRIDES, UNADJUSTED
from rayforecast.job.planning import NOTES
from rayforecast.outputs.report.curves import numbers
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.labels import Selection
from rayforecast.outputs.viewer.tables import as_json
from rayforecast.planning import history


def by_period(content: RunContent, selection: Selection) -> dict[str, Any]:
    """Sums for any selection. One series also has its plan, its marks, its overrides and its order."""
    series, found = content.select(selection), dict[str, Any]()
    stored = "exceptions" in content.run.manifest
    for name in (history.YEAR_AGO, history.LAST_RUN) if stored else ():
        if not np.isnan(sums := content.listed_sums(series, name)).all():
            found[name] = numbers(sums)
    if overridden := content.job.get("overrides"):
        found[UNADJUSTED] = numbers(content.sums(content.folder / "forecasts", series, [UNADJUSTED])[0])
    if len(series) > 1:
        return found
    if stored:
        found |= _own_lists(content.rows(history.FOLDER, series, 1))
    if overridden:
        found["overrides"] = _overrides(content, series[0])
    if content.job.get("orders"):
        order = as_json(content.rows("orders", series, 1))[0]
        found["order"] = {"date": order[content.job["data"]["date"]], "units": order["order"]}
    return found


def _own_lists(row: pa.Table) -> dict[str, Any]:
    bits, plans = history.as_array(row[history.MARKS])[0], row.column_names
    return {
        history.FORECASTED: numbers(history.as_array(row[history.FORECASTED])[0]),
        "marks": [
            (name, np.flatnonzero(bits >> bit & 1).tolist()) for bit, name in enumerate(history.MARKED)
        ],
        "plan": [
            (
                name.removeprefix(history.PLAN),
                [x if x is None or isinstance(x, str) else f"{x:.6g}" for x in row[name][0].as_py()],
            )
            for name in plans
            if name.startswith(history.PLAN)
        ],
    }


def _overrides(content: RunContent, series: int) -> dict[str, str]:
    """By date: who made the override that holds, and why."""
    rows, listed = (
        content.keyed_rows(OVERRIDDEN, series),
        (content.folder / OVERRIDES).read_table(part_name(0)),
    )
    notes = listed.take(rows[OVERRIDE].to_numpy() - 1).select(list(NOTES)).to_pylist()
    dates = rows[content.job["data"]["date"]].cast(pa.string()).to_pylist()
    return {date: ": ".join(filter(None, note.values())) for date, note in zip(dates, notes, strict=True)}
