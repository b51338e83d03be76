"""`data.holidays`: public holidays and shopping days, as a known column of labels."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import codes, compact
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import EXAMPLES, Findings, as_day
from rayforecast.job.data import DataSpec
from rayforecast.panel.holidays import DAY_OFF, ORDINARY, holiday_days
from rayforecast.panel.panel import Covariate
from rayforecast.panel.regions import find_region

_FOREMOST = (
    "Christmas Day",
    "Black Friday",
    "Christmas Eve",
    "Easter Sunday",
    "Good Friday",
    "Mother's Day",
    "Valentine's Day",
    "New Year's Day",
    "Father's Day",
)
"""Where holidays share a period, the first of these names it."""


def region_column(spec: DataSpec) -> str | None:
    return spec.holidays.column if spec.holidays and not isinstance(spec.holidays, str) else None


def check_regions(spec: DataSpec, series: pa.Table, findings: Findings) -> None:
    """Say which calendars the series follow, and refuse a region that has none."""
    if isinstance(spec.holidays, str):
        findings.facts.append(("Holidays", f"public holidays and shopping days of {spec.holidays}"))
    elif (name := region_column(spec)) in series.column_names:
        regions, problems = sorted(map(str, compact(series[name]).dictionary.to_pylist())), []
        for region in regions:
            try:
                find_region(region)
            except ValueError as error:
                problems.append(f"data.holidays: in the column {name!r}, {error}")
        findings.problems += problems[:EXAMPLES]
        shown = ", ".join(regions[: 2 * EXAMPLES]) + ", ..." * (len(regions) > 2 * EXAMPLES)
        findings.facts.append(("Holidays", f"public holidays and shopping days by {name}: {shown}"))


def holiday_column(spec: DataSpec, series: pa.Table, periods: Periods) -> Covariate:
    """One row for each region of these series."""
    regions, index = [spec.holidays], np.zeros(len(series), np.int32)
    if spec.holidays and not isinstance(spec.holidays, str):
        column = compact(series[spec.holidays.column])
        regions = column.dictionary.to_pylist() + [None] * bool(column.null_count)
        index = (codes(column) % len(regions)).astype(np.int32)
    rows = [_labels(str(region), periods) for region in regions]
    labels = sorted({ORDINARY}.union(*rows))
    position = {label: number for number, label in enumerate(labels)}
    values = np.array([[position[label] for label in row] for row in rows], np.float32)
    return Covariate(values, index, tuple(labels))


@lru_cache(maxsize=256)
def _labels(region: str, periods: Periods) -> tuple[str, ...]:
    timeline = periods.timeline
    labels = [ORDINARY] * (timeline.length + timeline.horizon)
    years = range(timeline.start.year - 1, timeline.future()[-1].item().year + 2)
    for day, name in sorted(holiday_days(region, years), key=lambda holiday: _rank(holiday[1]), reverse=True):
        if 0 <= (period := int(periods.of(as_day(day)))) < len(labels):
            labels[period] = name
    return tuple(labels)


def _rank(name: str) -> tuple[int, str]:
    return _FOREMOST.index(name) if name in _FOREMOST else len(_FOREMOST) + (name == DAY_OFF), name
