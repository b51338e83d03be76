"""Finds the known columns that mark events, such as holidays, and names the periods on and around each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayforecast.effects.calendar.dates import NONE
from rayforecast.panel.panel import Covariate, Panel

RARE = 0.12
"""An event marks at most this share of the periods."""
MAX_EVENTS = 64
FEW_ROWS, SERIES_A_ROW = 16, 8
"""An event is shared by many series, unless there are few. The models learn a series' own promotions."""


def event_numbers(column: Covariate, changed: Covariate | None = None) -> np.ndarray | None:
    """int [U, periods]: which event each period is, or `NONE`. None if the column marks no events.

    `changed` is the column under another plan. The periods are then its own, and the events still `column`'s.
    """
    values = column.values
    if len(values) > max(FEW_ROWS, len(column.index) / SERIES_A_ROW):
        return None
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if column.labels is None and len(distinct) != 2:
        return None
    rare = (counts > 1) & (counts <= RARE * values.size)
    events = np.sort(distinct[rare][np.argsort(-counts[rare], kind="stable")[:MAX_EVENTS]])
    if not len(events):
        return None
    values = (changed or column).values
    places = np.minimum(np.searchsorted(events, values), len(events) - 1)
    return np.where(events[places] == values, places, NONE)


class Marked(NamedTuple):
    """One known column's events."""

    numbers: np.ndarray
    """As `event_numbers` gives them."""
    rows: np.ndarray
    """[N]: each series' row of them."""
    name: str
    """Of the column and of its events, in order."""

    @classmethod
    def of(cls, name: str, column: Covariate, numbers: np.ndarray) -> Marked:
        values = np.unique(column.values[numbers >= 0]).tolist()
        events = [column.labels[int(each)] for each in values] if column.labels else values
        return cls(numbers, column.index, f"{name} {events}")


class MovedEvents(NamedTuple):
    """bool [N, T + H] each."""

    marked: np.ndarray
    """The periods that were events before a plan changed."""
    cleared: np.ndarray
    """Those whose event the new plan takes away."""

    @classmethod
    def between(cls, before: Panel, after: Panel) -> MovedEvents:
        marked, cleared = np.zeros((2, len(before), before.timeline.length + before.timeline.horizon), bool)
        for name, column in after.known.items():
            original = before.known[name]
            old, new = event_numbers(original), event_numbers(original, column)
            if old is not None and new is not None and column is not original:
                marked |= (old >= 0)[original.index]
                cleared |= (old >= 0)[original.index] & (old[original.index] != new[column.index])
        return cls(marked, cleared)


def with_neighbours(events: np.ndarray, reach: int) -> np.ndarray:
    """A class for each event and each distance from it up to `reach`. A period goes by the nearest event."""
    width, periods = 2 * reach + 1, events.shape[1]
    classes, padded = (
        np.full(events.shape, NONE),
        np.pad(events, ((0, 0), (reach, reach)), constant_values=NONE),
    )
    for lead in sorted(range(-reach, reach + 1), key=lambda lead: (-abs(lead), lead)):
        coming = padded[:, reach + lead : reach + lead + periods]
        classes = np.where(coming >= 0, coming * width + reach + lead, classes)
    return classes
