"""Planned values that the history gives no guide to. N is series, and H the horizon."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayforecast.effects.prices.terms import fitted_periods
from rayforecast.panel.panel import Covariate
from rayforecast.panel.timeline import Timeline
from rayforecast.planning.plans import future_of, usual_values

_SAMPLE = 1000
MARGIN, LEAST_LOG_MARGIN = 0.25, 0.1
"""A value is far outside the history's when it passes their range by this share of that range."""
NEGLIGIBLE = 0.05
"""A cap that cuts off less than this share of the range loses about as little of the column's effect."""


class Unseen(NamedTuple):
    """Values of one column in one shard."""

    column: str
    cells: int
    example: str
    cap: float | None = None
    """Where the response to the example stops, if it does."""


def unseen_warnings(found: Iterable[Unseen], adjective: str) -> list[str]:
    """One for each column and fault, over all shards."""
    merged: dict[tuple[str, bool], Unseen] = {}
    for each in found:
        first = merged.setdefault(key := (each.column, each.cap is None), each._replace(cells=0))
        merged[key] = first._replace(cells=first.cells + each.cells)
    return [
        f"{each.cells:,} of the {adjective} values of {each.column!r}, such as {each.example}, "
        + (
            "are far outside what the models saw. Their forecasts are guesses."
            if each.cap is None
            else f"go beyond the history's, so the response to them is capped at {each.cap:g}. Only a "
            "network goes further. Correct the values, or expect too small an effect."
        )
        for each in merged.values()
    ]


def capped(name: str, column: Covariate, among: np.ndarray | bool, timeline: Timeline) -> list[Unseen]:
    """The numbers ahead, `among` [N, H], that pass the range of the shard's history.

    The effects and the trees treat those as the end of that range. `data.price` alone has no such cap.
    """
    past = column.values[:, fitted_periods(timeline)]
    if column.labels is not None or np.isnan(past).all():
        return []
    low, high, future = np.nanmin(past), np.nanmax(past), future_of(column, timeline)
    beyond = np.where(among, np.nan_to_num(np.maximum(future - high, low - future)), 0)
    if not (count := int((beyond > NEGLIGIBLE * (high - low)).sum())):
        return []
    furthest = future.flat[beyond.argmax()]
    return [Unseen(name, count, f"{furthest:g}", float(np.clip(furthest, low, high)))]


def counts_time(column: Covariate) -> bool:
    """Whether it only ever rises, as a count of weeks does, and so is bound to leave its range."""
    steps = np.diff(column.values[:: -(-len(column.values) // _SAMPLE)], axis=1)
    return bool((steps > 0).sum(axis=1).max() > 1 and not (steps < 0).any())


def far_outside(
    name: str, before: Covariate, after: Covariate, changed: np.ndarray, timeline: Timeline
) -> list[Unseen]:
    """The `changed` [N, H] values that are unlike any in the shard's history."""
    future = future_of(after, timeline)
    if not (far := changed & _unlike(before, future, changed, timeline)).any():
        return []
    value = future[far][0]
    return [Unseen(name, int(far.sum()), repr(after.labels[int(value)]) if after.labels else f"{value:g}")]


def _unlike(before: Covariate, future: np.ndarray, changed: np.ndarray, timeline: Timeline) -> np.ndarray:
    """A column that is always positive, such as a price, is judged against each series' own usual value."""
    past = before.values[:, : timeline.length]
    if before.labels is not None:
        return ~np.isin(future, np.unique(past))
    low, high = np.fmin.reduce(past, axis=1), np.fmax.reduce(past, axis=1)
    if np.isnan(low).all():
        return changed
    least = 0.0
    if np.nanmin(low) > 0:
        # The rows that changed, and a sample of the others, are enough to know the range.
        rows = np.union1d(before.index[changed.any(axis=1)], np.arange(0, len(low), -(-len(low) // _SAMPLE)))
        usual = np.full(len(low), np.nan)
        usual[rows] = usual_values(replace(before, values=before.values[rows]), timeline)
        low, high, least = np.log(low / usual), np.log(high / usual), LEAST_LOG_MARGIN
        future = np.log(np.maximum(future, 1e-30) / usual[before.index, None])
    bottom, top = np.fmin.reduce(low), np.fmax.reduce(high)
    margin = max(MARGIN * (top - bottom), least)
    return (future < bottom - margin) | (future > top + margin)
