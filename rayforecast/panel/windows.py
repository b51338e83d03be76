"""Builds batches from a panel. Until its batch is built, a window is just a row number and an origin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rayforecast.panel.arrays import arcsinh, side_by_side, stack_columns
from rayforecast.panel.batch import Batch, Factors
from rayforecast.panel.encoding import ABSENT, Columns, Encoding
from rayforecast.panel.expected import expected_sales, held_out_periods
from rayforecast.panel.features import RECENT, SHORT, LookBack, Movement, around, calendar, squash
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.neighbours import NeighbourPlans
from rayforecast.panel.panel import Covariate, Panel

MIN_PERIODS = 3
"""A network serves a series that has this many periods, and a sale within the look-back."""
MAX_TARGET = 60.0
"""In units of the window's scale: a freak sale must not swamp a step's gradient."""


class _PaddedColumn:
    """Rows of values, padded so that any window is one slice of a row."""

    def __init__(
        self, values: np.ndarray, index: np.ndarray, back: int, ahead: int, last: int, blank: float = np.nan
    ) -> None:
        padded = np.full((len(values), back + last + ahead), blank, values.dtype)
        kept = values[:, : last + ahead]
        padded[:, back : back + kept.shape[1]] = kept
        self._windows = sliding_window_view(padded, back + ahead, axis=1)
        self.index = index

    def __call__(self, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        return self._windows[self.index[rows], origins]

    @property
    def is_shared(self) -> bool:
        return 8 * len(self._windows) <= len(self.index)

    def distinct(self, rows: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row and an origin for each distinct window, and each given window's place among those."""
        codes = self.index[rows] * np.int64(self._windows.shape[1]) + origins
        _, first, places = np.unique(codes, return_index=True, return_inverse=True)
        return rows[first], origins[first], places


@dataclass(frozen=True)
class _Role:
    """The covariates of one role: `known`, `observed` or `events`."""

    numbers: list[tuple[_PaddedColumn, float]]
    """Standardised values, and the factor that puts their changes in units of the within-series deviation."""
    labels: list[_PaddedColumn]
    ahead: int


class Windows:
    """The windows of a panel. A target lies within the panel's history, or has no weight."""

    def __init__(
        self, linked: LinkedPanel, encoding: Encoding, context: int, plans: NeighbourPlans | None = None
    ) -> None:
        panel, self._plans, self._expected = linked.panel, plans, linked.expected
        self.encoding, self.context, self.subsets = encoding, context, linked.subsets
        self.blocks = linked.blocks()
        self.end, horizon = panel.timeline.length, encoding.horizon
        self._held_from = np.inf if linked.expected is None else self.end - held_out_periods(panel.timeline)
        self.back = max(encoding.lookback, context)
        self._sales = _PaddedColumn(panel.sales, np.arange(len(panel)), self.back, horizon, self.end)
        self._total = self._padded(linked.total, self.back)
        self._nodes = [self._padded(node, context) for node in (linked.total, *linked.parents)]
        self._known = self._role(encoding.known, panel.known, horizon)
        self._observed = self._role(encoding.observed, panel.observed, 0)
        self._events = self._role(encoding.events, panel.observed, 0)
        self._usual = self._role(Columns(numbers=encoding.known.numbers), linked.usual, horizon)
        periods = np.arange(-context, self.end + horizon)
        self._calendar, self._dates = calendar(panel.timeline, periods, encoding.yearly)
        self._first = panel.timeline.first_ordinal
        self._static = static_factors(panel, encoding.static)

    def _padded(self, column: Covariate, back: int) -> _PaddedColumn:
        return _PaddedColumn(column.values, column.index, back, 0, self.end)

    def _role(self, columns: Columns, covariates: dict[str, Covariate], ahead: int) -> _Role:
        numbers, labels = [], []
        for name, scale in columns.numbers.items():
            column = covariates[name]
            padded = _PaddedColumn(scale.standardise(column.values), column.index, self.back, ahead, self.end)
            numbers.append((padded, scale.deviation / scale.movement))
        for name in columns.labels:
            codes = columns.recode(name, covariates[name])
            labels.append(_PaddedColumn(codes, covariates[name].index, self.context, ahead, self.end, ABSENT))
        return _Role(numbers, labels, ahead)

    def _movement(
        self, padded: _PaddedColumn, gain: float, rows: np.ndarray, origins: np.ndarray
    ) -> Movement:
        return Movement(padded(rows, origins), self.back, self.encoding.frequency.recent, gain)

    def _factors(
        self, role: _Role, rows: np.ndarray, origins: np.ndarray
    ) -> tuple[Factors[np.ndarray], list[np.ndarray]]:
        """The role's columns over the context, and each number's departures over the whole look-back."""
        shape = (len(rows), self.context + role.ahead)
        numbers, long = [np.empty((*shape, 0), np.float32)], []
        for padded, gain in role.numbers:
            *windows, places = (
                padded.distinct(rows, origins) if padded.is_shared else (rows, origins, slice(None))
            )
            movement = self._movement(padded, gain, *windows)
            numbers.append(movement.features(shape[1])[places])
            long.append(movement.from_usual[places])
        labels = [padded(rows, origins) for padded in role.labels]
        return Factors(side_by_side(numbers), stack_columns(labels, shape, np.int64)), long

    def _shared(self, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The date and the history of each window's group, worked out once for each distinct one."""
        rows, origins, places = self._total.distinct(rows, origins)
        total, steps = LookBack(self._total(rows, origins), self.encoding), np.arange(self.encoding.horizon)
        moves = [
            arcsinh(self._movement(padded, gain, rows, origins).from_usual[:, self.back :, None])
            for padded, gain in self._usual.numbers
        ]
        levels = np.repeat(squash(total.means[:, None, SHORT:-1]), len(steps), axis=1)
        seasons = [squash(total.seasonal_means()[:, :, 1:3]), total.year_ago()[:, :, :2]]
        dates = self._dates.take(origins[:, None] + self.context + steps, axis=0)
        return side_by_side([levels, *seasons, *moves, dates])[places]

    def _graph(self, rows: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sales of each window's group and of its parents, and whether each has any."""
        windows = [padded(rows, origins) for padded in self._nodes]
        parents = stack_columns(windows, (len(rows), self.context), np.float32).transpose(0, 2, 1)
        counts = (~np.isnan(parents)).sum(axis=2, dtype=np.float32)
        parents = np.fmax(parents, 0)
        scale = parents.sum(axis=2) / np.maximum(counts, 1)
        return parents / np.maximum(scale, 1e-12)[:, :, None], (scale > 0).astype(np.float32)

    def _planned(self, rows: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._plans:
            return self._plans(rows, origins)
        none = np.empty((len(rows), len(self._nodes), self.context + self.encoding.horizon, 0), np.float32)
        return none[:, 0], none

    def batch(self, blocks: np.ndarray, origins: np.ndarray) -> Batch[np.ndarray]:
        """One window for each row of each of `blocks`, when `origins` periods had passed."""
        members = self.blocks[blocks]
        subset = np.zeros_like(members) if self.subsets is None else self.subsets.at(origins, blocks)
        rows, origins = np.maximum(members.ravel(), 0), np.repeat(origins, members.shape[1])
        sales = self._sales(rows, origins)
        sales[members.ravel() < 0] = np.nan
        history = LookBack(sales[:, : self.back], self.encoding)
        served = history.has_sold & (history.count >= MIN_PERIODS)
        known, long = self._factors(self._known, rows, origins)
        means = history.seasonal_means()
        profile = [history.seasonal(means), history.neighbours(), history.year_ago()]
        for values in long:
            profile.append(history.when_alike(values[:, : self.back], values[:, self.back :]))
            profile.append(around(values, self.back))
        future = sales[:, self.back :] / history.scale[:, None]
        steps = np.arange(self.context + self.encoding.horizon)
        phase = (self._first + origins) % self.encoding.season
        nodes, has_node = self._graph(rows, origins)
        plans, parent_plans = self._planned(rows, origins)
        seen, expected = history.seen[:, -self.context :], np.empty((len(rows), 0), np.float32)
        if self._expected is not None:
            expected = expected_sales(
                self._expected, rows, self.end - origins, self.context, self.encoding.horizon
            )
            seen = seen * ~np.isnan(expected[:, : self.context])
            future[np.isnan(expected[:, self.context :])] = np.nan
        return Batch(
            sales=history.values[:, -self.context :],
            seen=seen,
            scale=history.scale,
            served=served.astype(np.float32),
            summary=history.summary(),
            shared=self._shared(rows, origins),
            profile=side_by_side(profile),
            anchor=0.3 * means[:, :, 1] + 0.5 * means[:, :, 2] + 0.15 * history.means[:, RECENT, None] + 0.05,
            calendar=self._calendar.take(origins[:, None] + steps, axis=0),
            clock=((phase[:, None] + steps - self.context) / self.encoding.season).astype(np.float32),
            static=Factors(self._static.numbers[rows], self._static.labels[rows]),
            known=known,
            observed=self._factors(self._observed, rows, origins)[0],
            events=self._factors(self._events, rows, origins)[0],
            parents=nodes[:, 1:],
            has_parent=has_node[:, 1:],
            group=nodes[:, 0],
            plans=plans,
            parent_plans=parent_plans,
            expected=(np.nan_to_num(expected) / history.scale[:, None]).astype(np.float32),
            held_out=(origins[:, None] + steps[: -self.context] >= self._held_from).astype(np.float32),
            subset=subset.astype(np.int64),
            target=np.minimum(np.fmax(future, 0), MAX_TARGET),
            weight=(~np.isnan(future) & served[:, None]) * history.scale[:, None],
        )


def static_factors(panel: Panel, static: Columns) -> Factors[np.ndarray]:
    """[N, columns] each: the series' attributes."""
    numbers = [scale.standardise(panel.series[name].to_numpy()) for name, scale in static.numbers.items()]
    labels = [static.codes(name, panel.series[name]) for name in static.labels]
    return Factors(
        np.nan_to_num(stack_columns(numbers, (len(panel),), np.float32)),
        stack_columns(labels, (len(panel),), np.int64),
    )
