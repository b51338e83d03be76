"""A shard reduced to a few numbers a series, so that one task can learn from all shards.

N is series, S the stages of a launch, and P the series whose launch forecast is wanted. An exposure is a
number of periods, each weighted by how busy it was: sales over exposure is a rate for an ordinary period.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from rayforecast.models.launches.ages import Starts, stage_starts, unsold_periods
from rayforecast.models.launches.plans import plan_columns, usual_values
from rayforecast.panel.panel import Panel
from rayforecast.panel.spikes import spike_ceiling


@dataclass(frozen=True)
class SeriesSummary:
    sold: np.ndarray
    """[N, S + 1]: the sales in each stage, and last in the latest periods as an established series."""
    exposure: np.ndarray
    """[N, S + 1]."""
    weekdays: np.ndarray
    """[N, 2, week]: those latest sales, and what the index led one to expect, from the horizon's weekday."""
    noise: np.ndarray
    """[N]: the variance of those sales beyond that of counts, over their squared mean; NaN if unknown."""
    prices: np.ndarray
    """[N, columns]: the `usual_values` of the `plan_columns`."""
    first: np.ndarray
    launched: np.ndarray
    share: np.ndarray
    ahead: np.ndarray
    """[P, H]: the exposure of each step, for the series that have a `share`."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def joined(cls, parts: list[dict[str, np.ndarray]]) -> SeriesSummary:
        return cls(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def established(panel: Panel, starts: Starts) -> np.ndarray:
    """bool [N, T]: the known sales that are no part of a launch."""
    since = np.where(starts.launched, starts.first + stage_starts(panel.timeline.frequency)[-1], 0)
    return ~np.isnan(panel.sales) & (np.arange(panel.timeline.length) >= since[:, None])


@dataclass(frozen=True)
class Summariser:
    price: str | None
    """`data.price`."""
    missing_is_zero: bool
    whole_numbers: bool

    def __call__(self, panel: Panel, starts: Starts, exposure: np.ndarray) -> SeriesSummary:
        """`exposure` [N, T + H] is the `sales_index` times the `plan_effect`."""
        origin = panel.timeline.length
        early = self._stages(panel, starts, exposure)
        sales, weights = _latest(panel, established(panel, starts), exposure)
        rate = sales.sum(axis=(1, 2)) / np.maximum(weights.sum(axis=(1, 2)), 1e-9)
        expected = weights * rate[:, None, None]
        squares = np.square(expected, dtype=np.float64).sum(axis=(1, 2))
        excess = (np.square(sales - expected, dtype=np.float64) - self.whole_numbers * expected).sum((1, 2))
        return SeriesSummary(
            np.column_stack([early[0], sales.sum(axis=(1, 2))]),
            np.column_stack([early[1], weights.sum(axis=(1, 2))]),
            np.stack([sales.sum(axis=1), expected.sum(axis=1)], axis=1),
            np.divide(excess, squares, out=np.full(len(panel), np.nan), where=squares > 0),
            self._prices(panel),
            starts.first,
            starts.launched,
            starts.share,
            exposure[starts.share > 0, origin:],
        )

    def _stages(self, panel: Panel, starts: Starts, exposure: np.ndarray) -> np.ndarray:
        """[2, N, S]: the sales and the exposure in each stage of a launch."""
        edges, origin = stage_starts(panel.timeline.frequency), panel.timeline.length
        found = np.zeros((2, len(panel), len(edges) - 1), np.float32)
        rows = np.flatnonzero(starts.launched & (starts.first < origin))
        if not len(rows):
            return found
        launches, first = panel.take(rows), starts.first[rows]
        sales, places = launches.sales, np.arange(len(rows))
        if self.missing_is_zero:
            sales[unsold_periods(launches, first, starts.first_known[rows])] = 0
            if self.whole_numbers:
                # A launch dated by its first sale cannot begin with a zero. Taking 1 as 0 removes that bias.
                lone = ~starts.planned[rows] & (sales[places, first] == 1)
                sales[places[lone], first[lone]] = 0
        periods = first[:, None] + np.arange(edges[-1])
        inside = np.minimum(periods, origin - 1)
        values = sales[places[:, None], inside]
        known = (periods < origin) & ~np.isnan(values)
        for side, part in enumerate((values, exposure[rows[:, None], inside])):
            found[side, rows] = np.add.reduceat(np.where(known, part, 0), edges[:-1], axis=1)
        return found

    def _prices(self, panel: Panel) -> np.ndarray:
        """Over the last year. Only a series with no value then goes by its plans, so plans move no fit."""
        names, origin = plan_columns(panel, self.price), panel.timeline.length
        periods = slice(max(origin - panel.timeline.year, 0), origin), slice(origin, None)
        prices = np.empty((len(panel), len(names)), np.float32)
        for place, name in enumerate(names):
            column = panel.known[name]
            past, planned = (usual_values(column.values[:, each], name == self.price) for each in periods)
            unpriced = np.isnan(column.values[:, periods[0]]).all(axis=1)
            prices[:, place] = np.where(unpriced, planned, past)[column.index]
        return prices


def _latest(panel: Panel, counted: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[N, weeks, week] each: the sales and exposure of the last few weeks in which each series was known.

    They may be long ago, as a delisted item is often the `like` of its successor.
    """
    frequency, origin = panel.timeline.frequency, panel.timeline.length
    week = frequency.week
    ends = origin - counted[:, ::-1].argmax(axis=1) // week * week
    periods = ends[:, None] + np.arange(-frequency.spans[5] // week * week, 0)
    cells = np.arange(len(panel))[:, None], np.maximum(periods, 0)
    known = (periods >= 0) & counted[cells]
    sales = np.where(known, panel.sales[cells], np.nan)
    sales = np.minimum(np.fmax(sales, 0), spike_ceiling(sales)[:, None])
    shape = (len(panel), -1, week)
    return sales.reshape(shape), (exposure[cells] * known).reshape(shape)
