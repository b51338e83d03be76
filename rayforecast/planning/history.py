"""`details/series/`: a row for each series, with its labels and its recent sales, for `rayforecast view`.

Its files have the names of those in `forecasts/`, and their series are in the same order.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from rayforecast.effects.calendar.events import event_numbers
from rayforecast.job.data import DataSpec
from rayforecast.panel.panel import Panel
from rayforecast.panel.promotions import promoted_periods
from rayforecast.panel.timeline import Timeline

FOLDER, DATES = "details/series", "details/series.json"
LABEL = "label:"
"""Comes before the name of each key and attribute, so that none can clash with the names below."""
FORECAST, SALES = "forecast", "sales"
YEAR_AGO, LAST_RUN, FORECASTED, MARKS = "year_ago", "last_run", "forecasted", "marks"
PLAN = "plan:"
"""Comes before the name of each known column."""
MARKED = ("promotion", "stock-out", "closed", "not listed", "launch", "excluded", "event")
"""The bits of `marks`, from the lowest."""
GROUP_ROWS = 1024
"""One series is read with this many others."""


def shown_periods(timeline: Timeline) -> int:
    """How much history a chart has."""
    return min(max(timeline.frequency.shown, 4 * timeline.horizon), 200, timeline.length)


def recent_periods(timeline: Timeline) -> int:
    """For how many past periods it is kept what was forecast."""
    return min(timeline.frequency.recent, shown_periods(timeline))


def history_dates(timeline: Timeline) -> list[str]:
    periods = np.arange(timeline.length - shown_periods(timeline), timeline.length)
    return timeline.dates(periods).astype(str).tolist()


def history_table(
    panel: Panel, spec: DataSpec, mean: np.ndarray, forecasted: np.ndarray, last_run: np.ndarray
) -> pa.Table:
    """Labels are text, and `forecast` is the sum of `mean` [N, H]. The rest are lists, NaN where unknown.

    `sales` and `forecasted` end at the cutoff, `marks` run on through the horizon, and the others cover it.
    """
    end, shown = panel.timeline.length, shown_periods(panel.timeline)
    columns = {LABEL + name: panel.series[name].cast(pa.string()) for name in [*spec.keys, *spec.attributes]}
    columns[FORECAST] = mean.sum(axis=1)
    lists = {SALES: panel.recorded(slice(-shown, None)), YEAR_AGO: panel.recorded_year_ago()}
    lists |= {FORECASTED: forecasted, LAST_RUN: last_run, MARKS: _marks(panel, end - shown)}
    columns |= {name: pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1]) for name, x in lists.items()}
    for name, column in panel.known.items():
        values = pa.array(column.values[:, end:][column.index].ravel(), from_pandas=True)
        if name in spec.known:
            values = (
                pa.array(column.labels, pa.string()).take(values.cast(pa.int32()))
                if column.labels is not None
                else values
            )
            columns[PLAN + name] = pa.FixedSizeListArray.from_arrays(values, panel.timeline.horizon)
    return pa.table(columns)


def as_array(lists: pa.ChunkedArray) -> np.ndarray:
    """[series, periods], from one of the columns of lists."""
    return lists.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)


def _marks(panel: Panel, first: int) -> np.ndarray:
    end = panel.timeline.length
    periods = np.arange(first, end + panel.timeline.horizon)
    found = np.zeros((len(MARKED), len(panel), len(periods)), bool)
    # What is rare and the same for all series, such as a holiday, is an event and no promotion.
    others = dict(panel.known)
    for name, column in panel.known.items():
        if (column.labels or len(column.values) == 1) and (events := event_numbers(column)) is not None:
            found[6] |= (events[:, first:] >= 0)[column.index]
            del others[name]
    found[0] = promoted_periods(replace(panel, known=others), first)
    for place, aside in ((1, panel.stocked_out), (5, panel.excluded)):
        found[place, :, : end - first] = aside is not None and ~np.isnan(aside[:, first:])
    for place, flags in ((2, panel.open), (3, panel.listed)):
        found[place] = flags is not None and (flags.values[:, first:] == 0)[flags.index]
    # A series is launched with its first sale, or else when it is first listed.
    selling = np.hstack([panel.recorded(slice(None)) > 0, ~found[3, :, end - first :] & bool(panel.listed)])
    start = selling.argmax(axis=1)[:, None]
    found[4] = (periods == start) & (start >= panel.timeline.frequency.week)
    return np.packbits(found, axis=0, bitorder="little")[0]
