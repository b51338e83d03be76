"""The signs of trouble in a series' last weeks. None uses a model: each is measured against its own noise.

Every function gives `Signs` for N series, or for N groups of them. W is the periods that are looked at.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayforecast.effects.calendar.expected import block_sums
from rayforecast.panel.arrays import TINY, ratio, since_first
from rayforecast.panel.panel import Panel
from rayforecast.panel.timeline import Timeline

FAR = 1.5
"""The factor by which two figures must differ."""
DEVIATIONS = 5.5
"""They must also be this many standard deviations apart."""
SERIES_SURPRISE, GROUP_SURPRISE = 12.0, 4.5
"""Minus the log of the chance that a run of zeros must have. Groups are few, and seldom sell nothing."""
LEAST_PERIODS = 8
"""Of trading, before a series can be missed."""
MISSED_BLOCKS = (2, 3, 4)
"""A miss lasts if it has gone the same way in each of so many weeks, or longer periods."""


class Signs(NamedTuple):
    stake: np.ndarray
    """[N]: the units at stake over the horizon; 0 where there is no sign."""
    since: np.ndarray
    """int [N]: the first period that it concerns, counted from the first of the horizon."""
    note: Callable[[int], str]


def units(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


class Lately(NamedTuple):
    """[N, W] each."""

    sold: np.ndarray
    due: np.ndarray
    """bool: it had begun to sell, and the job declares nothing that would have stopped it."""
    year_ago: np.ndarray
    """What sold a year before; NaN if there was no such time."""

    @classmethod
    def of(cls, panel: Panel) -> Lately:
        timeline = panel.timeline
        periods = np.arange(max(timeline.length - 5 * timeline.frequency.recent, 0), timeline.length)
        window = slice(periods[0], timeline.length)
        begun = since_first(panel.sales > 0)[:, window]
        due = (
            begun
            & panel.sellable(window)
            & (np.isnan(panel.recorded(window)) == np.isnan(panel.sales[:, window]))
        )
        year_ago = np.where(
            periods >= timeline.year, panel.sales[:, np.maximum(periods - timeline.year, 0)], np.nan
        )
        return cls(np.fmax(panel.sales[:, window], 0) * due, due, year_ago)

    def noise(self, timeline: Timeline, counted: np.ndarray | bool = True) -> np.ndarray:
        """[N]: the variance of a week's sales for each unit, from the usual step between two weeks."""
        size = timeline.frequency.week
        sold, due = (block_sums(np.float32(1) * each * counted, size) for each in (self.sold, self.due))
        roots, pairs = np.sqrt(sold * ratio(np.array(size), due)), (due[:, 1:] > 0) & (due[:, :-1] > 0)
        steps = ratio((np.abs(np.diff(roots, axis=1)) * pairs).sum(axis=1), pairs.sum(axis=1))
        # A root's variance is a quarter of that sought, and the mean size of a step is 1.13 deviations.
        least = np.where(self.sold > 0, self.sold, 1).min(axis=1, initial=1)
        return np.maximum(4 * np.square(steps / 1.13), least)


def stopped(lately: Lately, timeline: Timeline, least_surprise: float) -> Signs:
    """A steady seller that has sold nothing since some recent period, and was not out of season then."""
    sold, due, year_ago = lately
    quiet = ~since_first(sold[:, ::-1] > 0)[:, ::-1]
    before, run = due & ~quiet, due & quiet
    count, length = before.sum(axis=1), run.sum(axis=1)
    rate, empty = ratio(sold.sum(axis=1), count), ((before & (sold == 0)).sum(axis=1) + 0.5) / (count + 1)
    surprise = length * np.minimum(rate / lately.noise(timeline, before), -np.log(empty))
    known = run & ~np.isnan(year_ago)
    seasonal = known.any(axis=1) & (np.nansum(year_ago * known, axis=1) < 0.1 * rate * known.sum(axis=1))
    first = run.argmax(axis=1) - sold.shape[1]
    fresh = (first >= -timeline.frequency.recent) & due[:, -timeline.frequency.week :].any(axis=1)
    found = (surprise > least_surprise) & (count >= LEAST_PERIODS) & fresh & ~seasonal
    period = timeline.frequency

    def note(row: int) -> str:
        return (
            f"No sale for {period.counted(length[row])}, where {units(rate[row])} a {period.noun} is usual."
        )

    return Signs(found * rate * timeline.horizon, first, note)


def _apart(one: np.ndarray, other: np.ndarray, noise: np.ndarray) -> np.ndarray:
    high, low = np.maximum(one, other), np.minimum(one, other)
    return (high > FAR * low) & (2 * (np.sqrt(high) - np.sqrt(low)) > DEVIATIONS * np.sqrt(noise))


def lasting_miss(
    lately: Lately, sales: np.ndarray, forecast: np.ndarray, average: float, timeline: Timeline
) -> Signs:
    """From `sales` and the `forecast` of the same recent periods, which are NaN where unknown.

    A miss that is smaller than what an `average` series sells in a horizon needs more evidence.
    """
    # The step to a new level must not pass for the series' noise.
    ages = np.arange(lately.sold.shape[1])[::-1]
    noise = lately.noise(timeline, ages >= min(MISSED_BLOCKS[-1] * timeline.frequency.week, len(ages) // 2))
    size, scored = timeline.frequency.week, ~np.isnan(sales + forecast)
    sold, due, seen = (block_sums(np.where(scored, x, np.float32(0)), size) for x in (sales, forecast, 1))
    found = np.zeros((4, len(sales)))
    for blocks in (count for count in MISSED_BLOCKS if count <= sold.shape[1]):
        own = [each[:, -blocks:] for each in (sold, due, seen)]
        sums = [each.sum(axis=1) for each in own]
        miss, parts = (
            np.abs(sums[0] - sums[1]),
            np.sort((own[0] - own[1]) * np.sign(sums[0] - sums[1])[:, None]),
        )
        # Two blocks must bear a good part, or one bulk order would pass for a lasting miss.
        lasting = (parts[:, 0] > 0) & (4 * parts[:, -2] > miss)
        stake = miss / (sums[2] + TINY) * timeline.horizon
        # A level wanders, so further weeks add less evidence than independent ones would.
        doubt = blocks / MISSED_BLOCKS[0] * ratio(np.array(average), stake).clip(1, 10) ** 2
        rows = lasting & _apart(sums[0], sums[1], noise * doubt)
        found[:, rows] = np.stack([stake, np.full(len(sales), blocks * size), sums[0], sums[1]])[:, rows]

    def note(row: int) -> str:
        span = timeline.frequency.counted(int(found[1, row]))
        return f"Sold {units(found[2, row])} in the last {span}, where {units(found[3, row])} was forecast."

    return Signs(found[0], -found[1].astype(int), note)


def changed(mean: np.ndarray, earlier: np.ndarray, noise: np.ndarray) -> Signs:
    """From today's `mean` [N, H] and the last run's, over the periods that both have."""
    shared = ~np.isnan(earlier)
    now, before = (mean * shared).sum(axis=1), np.nansum(earlier, axis=1)

    def note(row: int) -> str:
        return f"The last run forecast {units(before[row])} for dates that now have {units(now[row])}."

    return Signs(np.abs(now - before) * _apart(now, before, noise), np.zeros(len(mean), int), note)


def ignored(sales: np.ndarray, replaced: np.ndarray, noise: np.ndarray, timeline: Timeline) -> Signs:
    """Sales that the models were not shown. `replaced` is what was added to each of the recent `sales`."""
    gap, rows = np.abs(replaced), np.arange(len(sales))
    periods = gap > gap.max(axis=1, keepdims=True) / 4
    periods &= np.sign(replaced) == np.sign(replaced[rows, gap.argmax(axis=1)])[:, None]
    sold = np.nansum(sales * periods, axis=1)
    shown = np.maximum(sold + (replaced * periods).sum(axis=1), 0)

    def note(row: int) -> str:
        span = timeline.frequency.counted(periods[row].sum())
        return f"Sales of {units(sold[row])} in {span} look like a one-off, and count as {units(shown[row])}."

    return Signs(
        np.abs(sold - shown) * _apart(sold, shown, noise), periods.argmax(axis=1) - sales.shape[1], note
    )
