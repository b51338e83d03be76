"""Compares each series' forecast with its own sales, and names those that disagree wildly.

It uses no model and none of the calendar's estimates, so that it does not share their faults. Every reference
allows for the weekday and the numeric known columns, and leaves out the periods that cannot be judged: those
that are closed, not listed, or on or next to an event.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayforecast.effects.calendar.events import event_numbers, with_neighbours
from rayforecast.effects.calendar.expected import weekday_shares
from rayforecast.forecasting.evaluation.column_effects import column_effects
from rayforecast.panel.panel import Covariate, Panel

WILD = 3.0
"""The factor by which a forecast must differ from a reference."""
DEVIATIONS = 5.0
"""It must also differ by this many deviations of the series' own noise."""
LEAST_VOLUME = 0.05
"""And by this share of what an average series sells in a horizon."""
STRANGE = 2.0
"""A plan this many times beyond all its past values may be a slip, if it moves the forecast as far."""
WEEKS = 4
REASONS = (
    "far above its recent and year-ago sales",
    "far below its recent and year-ago sales",
    "far below a peak that came in each of the last two years",
    "next to nothing on a weekday on which it always sells",
    "far above its record in one period",
    "far from its sales, where a known column is planned far outside its past values",
)


class Doubts(NamedTuple):
    """Each is [n], for the n series in doubt."""

    rows: np.ndarray
    reasons: np.ndarray
    """Positions in `REASONS`."""
    gap: np.ndarray
    """The units between the forecast and the reference that it disagrees with."""
    recent: np.ndarray
    """What sold in the last H periods, and in the horizon's own a year ago; NaN if unknown."""
    year_ago: np.ndarray


class _History:
    def __init__(self, panel: Panel) -> None:
        self.end, frequency = panel.timeline.length, panel.timeline.frequency
        self.sold, seen = np.fmax(panel.sales, 0), (~np.isnan(panel.sales)).astype(np.float32)
        exposure = weekday_shares(self.sold, seen, panel.timeline)
        numbers, self.judged = [], np.ones((len(panel), panel.timeline.horizon), bool)
        for column in panel.known.values():
            if (events := event_numbers(column)) is not None:
                near = with_neighbours(events, frequency.holiday_reach)[:, self.end :] >= 0
                self.judged &= ~near[column.index]
            if not column.labels:
                numbers.append(column)
        for flags in filter(None, (panel.open, panel.listed)):
            self.judged &= flags.values[flags.index, self.end :] > 0
        self.weekdays, self.strange = exposure.copy(), _strange_plans(numbers, panel)
        exposure *= column_effects(numbers, self.sold, exposure[:, : self.end] * seen, panel.timeline)
        self.past, self.ahead = exposure[:, : self.end] * seen, exposure[:, self.end :] * self.judged

    def suggests(self, back: int, length: int) -> np.ndarray:
        """[N]: the judged periods' sales at the rate of `length` periods, from `back` periods ago."""
        span = slice(max(self.end - back, 0), max(self.end - back + length, 0))
        exposure = self.past[:, span].sum(axis=1)
        rate = self.sold[:, span].sum(axis=1) / np.where(exposure > 0, exposure, np.nan)
        return rate * self.ahead.sum(axis=1)

    def unplanned(self, span: int) -> np.ndarray:
        """[N, H]: at the pace of the last periods, whatever is planned; NaN if that is unknown."""
        exposure = (self.weekdays[:, : self.end] * (self.past > 0))[:, -span:].sum(axis=1, keepdims=True)
        rate = self.sold[:, -span:].sum(axis=1, keepdims=True) / np.where(exposure > 0, exposure, np.nan)
        return rate * self.weekdays[:, self.end :]

    def dispersion(self, span: int) -> np.ndarray:
        """[N]: the variance of a period's sales for each unit expected."""
        sold, exposure = self.sold[:, -span:], self.past[:, -span:]
        total = np.maximum(sold.sum(axis=1), 1e-12)
        fitted = exposure * (total / np.maximum(exposure.sum(axis=1), 1e-12))[:, None]
        return np.square(sold - fitted).sum(axis=1) / total


def _strange_plans(columns: list[Covariate], panel: Panel) -> np.ndarray:
    """bool [N, H]: where a price, or another column that was always positive, is far outside its past."""
    end, found = panel.timeline.length, np.zeros((len(panel), panel.timeline.horizon), bool)
    for column in columns:
        past, ahead = column.values[:, :end], column.values[:, end:]
        low, high = np.fmin.reduce(past, axis=1)[:, None], np.fmax.reduce(past, axis=1)[:, None]
        found |= ((low > 0) & ((ahead * STRANGE < low) | (ahead > STRANGE * high)))[column.index]
    return found


def recorded_total(sales: np.ndarray) -> np.ndarray:
    """[N] from [N, periods]; NaN if none of them is known."""
    return np.where(np.isnan(sales).all(axis=1), np.nan, np.nansum(sales, axis=1, dtype=np.float64))


def second_opinion(panel: Panel, mean: np.ndarray, average: float) -> Doubts:
    """`mean` is [N, H], and `average` what an average series of the job sells in a horizon."""
    frequency, horizon = panel.timeline.frequency, panel.timeline.horizon
    history, year, span = _History(panel), frequency.year, frequency.recent
    mean = mean * history.judged
    total, dispersion = mean.sum(axis=1), history.dispersion(max(year // 2, 12))
    recent, year_ago = history.suggests(span, span), history.suggests(year, min(horizon, year))
    others = [history.suggests(length, length) for length in (frequency.spans[2], year // 2)]
    high, low = np.fmax.reduce([recent, year_ago, *others]), np.fmin.reduce([recent, year_ago, *others])

    def gap(larger: np.ndarray, smaller: np.ndarray, noise: np.ndarray, far: float = WILD) -> np.ndarray:
        units = larger - smaller
        wild = (larger > far * smaller) & (units > LEAST_VOLUME * average)
        return np.where(wild & (units > DEVIATIONS * np.sqrt(noise * larger / far)), units, 0)

    peak = np.minimum(year_ago, history.suggests(2 * year, min(horizon, year)))
    run_up = np.maximum(history.suggests(year + span, span), history.suggests(2 * year + span, span))
    peak = np.where((peak > WILD * run_up) & (recent >= run_up / 2 - peak / 10), peak, 0)
    record = history.sold[:, -2 * year :].max(axis=1)
    strange = history.strange & history.judged
    planned = (mean * strange).sum(axis=1), (history.unplanned(span) * strange).sum(axis=1)
    gaps = np.stack(
        [
            gap(total, high, dispersion),
            gap(low, total, dispersion),
            gap(peak, total, np.maximum(dispersion, 1)),
            gap(*_weekday_shortfall(history, mean), np.maximum(dispersion, 1))
            if frequency.has_weekdays
            else 0 * total,
            gap(mean.max(axis=1), np.where(record > 0, record, np.nan), dispersion),
            gap(np.maximum(*planned), np.minimum(*planned), dispersion, STRANGE),
        ]
    )
    rows = np.flatnonzero(gaps.any(axis=0))
    # A strange plan is named before what it causes.
    reasons = np.where(gaps[-1] > 0, len(gaps) - 1, gaps.argmax(axis=0))
    sold = (
        recorded_total(each[rows])
        for each in (panel.recorded(slice(-horizon, None)), panel.recorded_year_ago())
    )
    return Doubts(rows, reasons[rows], gaps.max(axis=0)[rows], *sold)


def _weekday_shortfall(history: _History, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[N] each, for the weekday that falls shortest: its least sales of late, and its largest forecast."""
    if history.end < 7 * WEEKS:
        return np.zeros(len(mean)), np.zeros(len(mean))
    lately = history.sold[:, -7 * WEEKS :]
    # When the whole forecast is lower than lately, as after a promotion, no weekday is to blame.
    level = mean.sum(axis=1) / np.maximum(history.judged.sum(axis=1) * lately.mean(axis=1), 1e-12)
    least = lately.reshape(-1, WEEKS, 7).min(axis=1) * np.minimum(level, 1)[:, None]
    padding = ((0, 0), (0, -mean.shape[1] % 7))
    judged, forecast = (np.pad(each, padding).reshape(len(mean), -1, 7) for each in (history.judged, mean))
    count = judged.sum(axis=1)
    least, most = least * count, forecast.max(axis=1) * count
    # A lone low day may be a holiday that the job does not flag, so it must be next to nothing.
    worst = np.where(most < 0.1 * least, least - most, 0).argmax(axis=1)[:, None]
    least, most = (np.take_along_axis(each, worst, axis=1)[:, 0] for each in (least, most))
    return np.where(most < 0.1 * least, least, 0), most
