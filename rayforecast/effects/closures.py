"""Closures that a known column announces, though the job does not name it in `data.open`.

With `known: [is_open]`, say, nothing has ever sold where it is 0. No model should have to learn that.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.panel.arrays import since_first
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.roles import Roles

MOST_VALUES = 32
"""A flag has two values, and the open days of a month up to this many. A price has more."""
LEAST_DATES, LEAST_MISSING = 3, 30
"""A value must have been seen on this many dates, on which this many sales were due."""
STRAY = 0.02
"""The share of those sales that may have come all the same."""
OWN_STRAY = 0.2
"""A series with more of its own than this share is the one store that opens on Sundays."""
_SAMPLE = 200


def _values(column: Covariate, end: int) -> list[float | str]:
    """Those that could mean "closed": any label, or the least or the greatest number."""
    past = column.values[:: -(-len(column.values) // _SAMPLE), :end]
    seen = np.unique(past[~np.isnan(past)]).tolist()
    if not 1 < len(seen) <= MOST_VALUES:
        return []
    return [column.labels[int(code)] for code in seen] if column.labels else [seen[0], seen[-1]]


def _where(column: Covariate, value: float | str) -> np.ndarray:
    """bool [U, T + H]."""
    labels = column.labels or ()
    return column.values == (value if not labels else labels.index(value) if value in labels else -1)


def _closing(past: Panel, roles: Roles) -> Iterator[tuple[tuple[str, float | str], np.ndarray]]:
    """Each column and value that closes, and bool [N] of the series that it closes."""
    end, sold = past.timeline.length, past.sales > 0
    trading = since_first(sold) & ~np.isnan(past.sales)
    periods, sales = trading.sum(axis=1), sold.sum(axis=1)
    for name, column in past.known.items():
        for value in _values(column, end) if name != roles.price else []:
            marked = _where(column, value)[column.index, :end] & trading
            count, came = marked.sum(axis=1), (marked & sold).sum(axis=1)
            due = count * (sales - came) / np.maximum(periods - count, 1)
            shown = marked.any(axis=0).sum() >= LEAST_DATES and due.sum() >= LEAST_MISSING
            if shown and came.sum() <= STRAY * due.sum():
                yield (name, value), came <= OWN_STRAY * due


@dataclass(frozen=True)
class Closures(Effect):
    name = "closures"

    values: list[tuple[str, float | str]]
    series: np.ndarray
    """bool [values, N]."""

    @staticmethod
    def applies(past: Panel, roles: Roles) -> bool:
        return bool(past.known)

    @classmethod
    def fit(cls, past: Panel, roles: Roles, without: Collection[str] = ()) -> Closures:
        found = {} if {"known", RetailCalendar.name} & set(without) else dict(_closing(past, roles))
        return cls(list(found), np.array(list(found.values()), bool).reshape(len(found), len(past)))

    def _closed(self, panel: Panel) -> np.ndarray:
        """bool [N, T + H]."""
        columns = (panel.known[name] for name, _ in self.values)
        return np.logical_or.reduce(
            [
                _where(column, value)[column.index] & rows[:, None]
                for column, (_, value), rows in zip(columns, self.values, self.series, strict=True)
            ]
        )

    def multiplier(self, panel: Panel) -> Multiplier | None:
        return Multiplier(None, ~self._closed(panel)[:, panel.timeline.length :]) if self.values else None

    def remove(self, linked: LinkedPanel, past: np.ndarray | None, for_training: bool) -> LinkedPanel:
        """As with `data.open`, those periods say nothing of demand."""
        panel = linked.panel
        sales = np.where(self._closed(panel)[:, : panel.timeline.length], np.float32(np.nan), panel.sales)
        return replace(linked, panel=replace(panel, sales=sales))
