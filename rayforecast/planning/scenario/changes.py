"""A scenario's table of changes: reading it, checking it, and putting its values into a shard's plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.choice.rows import FOR_EVER, SINCE_EVER, Choices
from rayforecast.data.choice.table import ChoiceTable, read_choices
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.readers.source import Kind
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.planning.plans import carried_on, differs, future_of, with_future


@dataclass(frozen=True)
class ChangedPlan:
    """The columns of one shard that the changes give values to. N is its series, and H the horizon."""

    before: dict[str, Covariate]
    """The run's own. A gap in a price repeats the price before it, so the changed series have theirs filled:
    a new price would otherwise run on beyond its dates."""
    after: dict[str, Covariate]
    changed: np.ndarray
    """bool [N, H]"""
    baseless: dict[str, int]
    """By column, how many cells have a relative change of a plan that is 0 or empty."""


@dataclass(frozen=True)
class Changes:
    """C rows. An empty value leaves the plan as it is, and of two rows that overlap the later holds."""

    choices: Choices
    values: dict[str, pa.Array]
    """Of `known` columns, as text or float64."""
    relative: dict[str, np.ndarray]
    """bool [C] for each of those: whether the value is a share to add to the plan, as 0.1 is for `+10%`."""

    def plan(self, panel: Panel, price: str | None) -> ChangedPlan:
        timeline, match = panel.timeline, self.choices.match(panel.series)
        plan = ChangedPlan({}, {}, np.zeros((len(panel), timeline.horizon), bool), {})
        for name, values in self.values.items():
            before = after = panel.known[name]
            if before.labels is not None:
                added = sorted(set(values.drop_null().unique().to_pylist()) - set(before.labels))
                after = replace(before, labels=(*before.labels, *added))
                values = pc.index_in(values, pa.array(after.labels, pa.string()))
            numbers = values.to_numpy(zero_copy_only=False)
            latest = match.latest(timeline.length, timeline.horizon, ~np.isnan(numbers))
            if (codes := panel.succession) and panel.listed:
                # In each period, all of an item's codes have the plan of the one that is listed.
                listed = panel.listed.values[panel.listed.index, timeline.length :] > 0
                of_item = np.full_like(latest, -1)
                np.maximum.at(of_item, codes.carrier[codes.rows], np.where(listed, latest, -1)[codes.rows])
                latest[codes.rows] = of_item[codes.carrier[codes.rows]]
            chosen = latest >= 0
            if before.labels is None:
                before = after = carried_on(before, chosen.max(axis=1), timeline, name == price)
            future, relative = future_of(before, timeline), self.relative[name][latest[chosen]]
            planned, given = future[chosen], numbers[latest[chosen]]
            future[chosen] = np.where(relative, planned * (1 + given), given)
            plan.before[name], plan.after[name] = before, with_future(after, future)
            plan.changed[chosen] |= differs(planned, future[chosen])
            plan.baseless[name] = int((relative & (np.nan_to_num(planned) == 0)).sum())
        return plan


def read_changes(location: str, spec: DataSpec, dataset: Dataset) -> tuple[Changes, ChoiceTable]:
    """The changes, and the table that names their rows. Raises `DataError`."""
    labels, timeline = dataset.label_columns, dataset.timeline
    kinds: dict[str, Kind] = {name: "text" if name in labels else "number" for name in spec.known}
    table = read_choices(location, spec, kinds, labels, "The changes")
    if not len(table):
        raise DataError(f"{location} has no rows. Give it a row for each change.")
    values = {name: each for name, each in table.values.items() if each.null_count < len(table)}
    if not values:
        raise DataError(f"{location} changes nothing. Give it new values for one of {spec.known}.")
    choices, (start, end) = table.choices(Periods(timeline, 0, True)), timeline.future()[[0, -1]]
    periods = np.stack([choices.first, choices.last])
    outside = (periods < timeline.length) | (periods >= timeline.length + timeline.horizon)
    table.refuse(
        np.logical_or(*(outside & ~np.isin(periods, [SINCE_EVER, FOR_EVER]))),
        lambda row: f"{table.dates_of(row)} is outside the horizon, {start} to {end}.",
    )
    relative = {
        name: np.zeros(len(table), bool) if name in labels else _relative(table, name, name == spec.price)
        for name in values
    }
    return Changes(choices, values, relative), table


def _relative(table: ChoiceTable, name: str, is_price: bool) -> np.ndarray:
    """bool [C]: the percentages that have a sign. Refuses the numbers that cannot be meant as written."""
    numbers, texts = table.values[name].to_numpy(zero_copy_only=False), table.written(name).fill_null("")
    percent, plus = (
        np.asarray(pc.match_substring_regex(pc.utf8_normalize(texts, "NFKC"), pattern))
        for pattern in ("%", r"^\D*\+")
    )
    relative = percent & (plus | np.signbit(numbers))

    def fault(complaint: str) -> Callable[[int], str]:
        return lambda row: f"{name!r} is {texts[row].as_py()!r}, {complaint}"

    table.refuse(np.abs(numbers) > np.finfo(np.float32).max, fault("which is too large."))
    table.refuse(relative & (numbers < -1), fault("which takes away more than the plan has."))
    if is_price:
        remedy = "Write the new price, or +10% or -10% of the plan; in a spreadsheet, as the text '+10%."
        table.refuse((percent | plus) & ~relative, fault(f"which could be read in two ways. {remedy}"))
        table.refuse(numbers + relative <= 0, fault("and a price should be above 0."))
    return relative
