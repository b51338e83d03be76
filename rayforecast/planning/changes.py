"""A scenario's table of changes: reading it, checking it, and putting its values into a shard's plan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.choice.rows import FOR_EVER, SINCE_EVER, ChoiceMatch, Choices
from rayforecast.data.choice.table import ChoiceTable, read_choices
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.readers.source import Kind
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Covariate
from rayforecast.panel.timeline import Timeline
from rayforecast.planning.plans import future_of, with_future


@dataclass(frozen=True)
class Changes:
    """C rows. An empty value leaves the plan as it is."""

    choices: Choices
    values: dict[str, pa.Array]
    """Of `known` columns, as text or float64."""

    def apply(self, name: str, column: Covariate, match: ChoiceMatch, timeline: Timeline) -> Covariate:
        """`column` with the changes to it. Where two overlap, the later row holds."""
        values = self.values[name]
        if column.labels is not None:
            added = sorted(set(values.drop_null().unique().to_pylist()) - set(column.labels))
            column = replace(column, labels=(*column.labels, *added))
            values = pc.index_in(values, pa.array(column.labels, pa.string()))
        numbers, future = values.to_numpy(zero_copy_only=False), future_of(column, timeline)
        latest = match.latest(timeline.length, timeline.horizon, ~np.isnan(numbers))
        future[latest >= 0] = numbers[latest[latest >= 0]]
        return with_future(column, future)


def read_changes(location: str, spec: DataSpec, dataset: Dataset) -> tuple[Changes, ChoiceTable]:
    """The changes, and the table that names their rows. Raises `DataError`."""
    labels, timeline = dataset.label_columns, dataset.timeline
    kinds: dict[str, Kind] = {name: "text" if name in labels else "number" for name in spec.known}
    table = read_choices(location, spec, kinds, labels, "The changes")
    if not len(table):
        raise DataError(f"{location} has no rows. Give it a row for each change.")
    if all(values.null_count == len(table) for values in table.values.values()):
        raise DataError(f"{location} changes nothing. Give it new values for one of {spec.known}.")
    choices, (start, end) = table.choices(Periods(timeline, 0, True)), timeline.future()[[0, -1]]
    periods = np.stack([choices.first, choices.last])
    outside = (periods < timeline.length) | (periods >= timeline.length + timeline.horizon)
    table.refuse(
        np.logical_or(*(outside & ~np.isin(periods, [SINCE_EVER, FOR_EVER]))),
        lambda row: f"{table.dates_of(row)} is outside the horizon, {start} to {end}.",
    )
    if spec.price in table.values:
        prices = table.values[spec.price].to_numpy(zero_copy_only=False)
        table.refuse(prices <= 0, lambda _: f"{spec.price!r} should be above 0.")
    return Changes(choices, table.values), table
