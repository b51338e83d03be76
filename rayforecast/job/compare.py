"""The job's `compare`, and the names of the forecasts that are scored beside those."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from rayforecast.job.columns import UNADJUSTED
from rayforecast.job.data import DataSpec

PUBLISHED, MOVING_AVERAGE = "published", "moving_average"
FORECAST, CUTOFF = "forecast", "cutoff"
"""The columns of a table in `compare`, beside the keys and the date."""
MAX_NAME = 60


def compare_problems(names: Iterable[str], spec: DataSpec | None) -> Iterator[str]:
    for name in names:
        if name.casefold() in (PUBLISHED, UNADJUSTED, MOVING_AVERAGE):
            yield f"compare: {name!r} is the name of one of the job's own forecasts. Choose another."
        if not name.strip() or not name.isprintable() or len(name.encode()) > MAX_NAME:
            yield f"compare: {name!r} is empty, too long or not printable. Choose a name such as `legacy`."
    for column in (FORECAST, CUTOFF) if names and spec else ():
        if spec and column in (*spec.keys, spec.date):
            yield f"compare: its tables have a column {column!r} of their own. Rename yours everywhere."
