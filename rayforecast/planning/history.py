"""`details/series/`: a row for each series, with its labels and its recent sales, for `rayforecast view`.

Its files have the names of those in `forecasts/`, and their series are in the same order.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from rayforecast.job.data import DataSpec
from rayforecast.panel.panel import Panel
from rayforecast.panel.timeline import Timeline

FOLDER, DATES = "details/series", "details/series.json"
LABEL = "label:"
"""Comes before the name of each key and attribute, so that none can clash with the two names below."""
FORECAST, SALES = "forecast", "sales"
GROUP_ROWS = 1024
"""One series is read with this many others."""


def shown_periods(timeline: Timeline) -> int:
    """How much history a chart has."""
    return min(max(timeline.frequency.shown, 4 * timeline.horizon), 200, timeline.length)


def history_dates(timeline: Timeline) -> list[str]:
    periods = np.arange(timeline.length - shown_periods(timeline), timeline.length)
    return timeline.dates(periods).astype(str).tolist()


def history_table(panel: Panel, spec: DataSpec, mean: np.ndarray) -> pa.Table:
    """Labels are text. `forecast` is the sum of `mean` [N, H], and `sales` a list, NaN where unknown."""
    sales = panel.recorded(slice(-shown_periods(panel.timeline), None))
    columns = {LABEL + name: panel.series[name].cast(pa.string()) for name in [*spec.keys, *spec.attributes]}
    columns[FORECAST] = mean.sum(axis=1)
    columns[SALES] = pa.FixedSizeListArray.from_arrays(sales.ravel(), sales.shape[1])
    return pa.table(columns)
