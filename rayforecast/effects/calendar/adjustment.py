"""Estimates each effect in turn, on what the earlier ones leave, and multiplies them together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.ndimage import uniform_filter1d

from rayforecast.effects.calendar import dates
from rayforecast.effects.calendar.effects import (
    CLOSED,
    TINY,
    Occurrences,
    against_ordinary,
    estimate,
    make_pools,
)
from rayforecast.effects.calendar.events import event_numbers, with_neighbours
from rayforecast.effects.calendar.expected import annual_level, column_effects, local_level, weekday_shares
from rayforecast.effects.calendar.level_shifts import new_levels, pooled_new_levels, spikes
from rayforecast.effects.calendar.pooled_season import attribute_pools, seasonal_index
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.roles import Roles
from rayforecast.panel.spikes import spike_ceiling

YEARS, MONTHS, EVENTS, WEEKS = 5, 24, 12, 8
"""How many of the latest occurrences count, for each kind of class."""
LEAST_DIVISOR, LEAST_DAY_DIVISOR = 0.05, 0.25
"""A period whose multiplier, or that of its day alone, is lower says too little about the others."""
FEW_SALES = 12
STRONG_SEASON = 6.0
"""The ratio of a yearly shape's highest part to its lowest."""
FREAK = 2.0
"""While effects are estimated, a series' largest sale counts for at most this many times its second."""
SPECIAL = 1.25
"""A date is special if it differs from the days around it by this factor."""
MOST_OF_A_WEEK = 4.0
"""How far a single week may differ from the yearly shape."""
OFF_SEASON = 0.2
"""The share of its multiplier in season under which a series is out of season."""


_STEPS, _IGNORED, _KEPT_YEARS = 32, -128, 1.1
"""A run keeps the past multipliers as 32nds of their logs, for about a year."""


@dataclass(frozen=True)
class RetailCalendar(Effect):
    name = "calendar"

    past: np.ndarray
    """This and the next two are as in `Multiplier`."""
    ahead: np.ndarray
    lately: np.ndarray
    seasonal: np.ndarray
    """int: the rows that sell nothing for part of the year."""
    stand_ins: np.ndarray
    """[those rows, T]: what each would have sold out of season, had it been in season; NaN elsewhere."""

    @classmethod
    def fit(cls, past: Panel, roles: Roles) -> RetailCalendar:
        return adjust(past, roles)

    def multiplier(self, panel: Panel) -> Multiplier:
        past = self.past
        if past.dtype == np.int8:
            values, past = np.exp(np.arange(256).astype(np.int8) / _STEPS), np.ones_like(panel.sales)
            values[_IGNORED] = np.nan
            past[:, -self.past.shape[1] :] = values[self.past]
        return Multiplier(past, self.ahead, self.lately)

    def compact(self, panel: Panel) -> RetailCalendar:
        past = np.broadcast_to(self.past, panel.sales.shape)[:, -round(_KEPT_YEARS * panel.timeline.year) :]
        codes = np.nan_to_num(np.rint(_STEPS * np.log(past)).clip(-127, 127), nan=_IGNORED)
        return replace(self, past=codes.astype(np.int8))

    def remove(self, linked: LinkedPanel, past: np.ndarray, for_training: bool) -> LinkedPanel:
        """Models forecast poorly after months of nothing, so they get stand-ins, but not to train on."""
        sales = linked.panel.sales / past
        if len(self.seasonal) and not for_training:
            sales[self.seasonal] = np.fmax(sales[self.seasonal], self.stand_ins)
        return replace(linked, panel=replace(linked.panel, sales=sales))

    def replanned(self, before: Panel, after: Panel, roles: Roles) -> RetailCalendar:
        changed = (before.known[name] for name, each in after.known.items() if each is not before.known[name])
        if all(event_numbers(column) is None for column in changed):
            return self
        return replace(self, ahead=adjust(after, roles, before).ahead)


def adjust(panel: Panel, roles: Roles, original: Panel | None = None) -> RetailCalendar:
    """For a changed plan, `original` is the panel before the change, which decides what is an event."""
    frequency, end = panel.timeline.frequency, panel.timeline.length
    fit = _Fit(panel, roles)
    if not fit.sold.any():
        ones = np.ones((len(panel), 1), np.float32)
        return RetailCalendar(ones, ones.repeat(panel.timeline.horizon, 1), ones, np.zeros(0, int), ones[:0])
    numbers = {
        name: event_numbers((original or panel).known[name], each) for name, each in panel.known.items()
    }
    plain = [column for name, column in panel.known.items() if numbers[name] is None and not column.labels]
    fit.allow_for(plain)
    for name, events in numbers.items():
        if events is not None:
            fit.add_events(events, panel.known[name])
    days = panel.timeline.dates(np.arange(end + panel.timeline.horizon))
    monthly = frequency.has_days_of_month and end * frequency.days > 90
    if monthly and frequency.has_weekdays:
        fit.add_days_of_month(days)
    if end > frequency.year:
        fit.add_year(days)
    # Among weeks, the edge of a season would pass for a time of the month, so the year goes first.
    if monthly and not frequency.has_weekdays:
        fit.add_days_of_month(days)
        fit.add_weeks_of_year(panel.series)
    fit.add_new_levels()
    ignored = fit.ignored | (fit.multiplier[:, :end] < LEAST_DIVISOR)
    ahead = fit.multiplier[:, end:] * (fit.closed_weekdays() if frequency.has_weekdays else 1)
    past = fit.multiplier[:, :end]
    lately = past[:, -frequency.recent :].mean(axis=1, keepdims=True)
    return RetailCalendar(
        np.where(ignored, np.float32(np.nan), past),
        ahead,
        lately,
        *fit.stand_ins(ignored, _long_absent(panel)),
    )


def _long_absent(panel: Panel) -> np.ndarray | bool:
    """[N, T]: the closed and unlisted periods of series that return in the horizon after a long absence."""
    if not (panel.open or panel.listed):
        return False
    end, sellable = panel.timeline.length, panel.sellable()
    lately = sellable[:, max(end - 2 * panel.timeline.frequency.recent, 0) : end]
    returning = np.logical_and(~lately.any(axis=1), sellable[:, end:].any(axis=1))
    return returning[:, None] & ~sellable[:, :end] & np.maximum.accumulate(~np.isnan(panel.sales), axis=1)


class _Fit:
    """The effects that have been found so far. See `expected.py` for `exposure`."""

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self.timeline, self.end, self.size = (
            panel.timeline,
            panel.timeline.length,
            panel.timeline.frequency.week,
        )
        self.sold, self.seen = np.fmax(panel.sales, 0), (~np.isnan(panel.sales)).astype(np.float32)
        self.uncapped = self.sold
        # One freak sale would lift the level around it, and make its neighbours look low.
        self.sold = np.minimum(self.sold, np.ceil(spike_ceiling(self.sold, FREAK))[:, None])
        self.usual = weekday_shares(self.sold, self.seen, self.timeline)[:, : self.end]
        """The effect of weekdays and numeric columns."""
        self.exposure = self.seen * self.usual
        self.multiplier = np.ones((len(panel), self.end + self.timeline.horizon), np.float32)
        self.ignored, self.off_season = np.zeros((2, *self.sold.shape), bool)
        total, count = self.sold.sum(axis=1), np.maximum(self.seen.sum(axis=1), 1)
        selling = (self.sold > 0).sum(axis=1, dtype=np.float32)
        # Two lone sales that happen to fall in the same month of two years must not pass for a season.
        self.noise = (1 - selling / count) * np.sqrt(total / np.maximum(selling, 1))
        self.noise *= FEW_SALES / np.maximum(selling, FEW_SALES)
        self.noise = np.maximum(self.noise, (self.sold == np.rint(self.sold)).all(axis=1))
        self.pools = make_pools(panel.series, roles, total / count)

    def allow_for(self, columns: list[Covariate]) -> None:
        effects = column_effects(columns, self.sold, self.exposure, self.timeline)
        if isinstance(effects, np.ndarray):
            self.usual *= effects[:, : self.end]
            self.exposure = self.seen * self.usual

    def _multiply(self, factors: np.ndarray, rows: np.ndarray | slice = slice(None)) -> None:
        self.multiplier[rows] *= factors
        self.exposure[rows] *= factors[:, : self.end]

    def _multiply_days(self, factors: np.ndarray) -> None:
        self._multiply(factors)
        self.ignored |= factors[:, : self.end] < LEAST_DAY_DIVISOR

    def add_events(self, events: np.ndarray, column: Covariate) -> None:
        classes = with_neighbours(events, self.timeline.frequency.holiday_reach)
        most = int(np.clip(2 * self.end // (classes.max() + 1), YEARS, EVENTS))
        occurrences = Occurrences(classes, column.index if len(events) > 1 else None, self.end, most)
        far = (classes[:, : self.end] < 0)[column.index]
        weights = np.where(far, np.float32(1), np.float32(0.02) * (events[:, : self.end] < 0)[column.index])
        expected = self.exposure * local_level(self.sold * weights, self.exposure * weights, self.size)
        # A few events say little of how much sales scatter, so the ordinary periods are asked too.
        scatter = (np.abs(self.sold - expected) * far).sum(axis=1) / (
            (np.sqrt(expected) * far).sum(axis=1) + TINY
        )
        noise = np.maximum(self.noise, np.pi / 2 * scatter**2)
        sold, expected = occurrences.gather(self.sold), occurrences.gather(expected)
        self._multiply_days(occurrences.spread(estimate(sold, expected, self.pools, noise)))

    def add_days_of_month(self, days: np.ndarray) -> None:
        # A week goes by its first day, in steps of three days.
        names = dates.day_of_month(days) // (1 if self.timeline.frequency.has_weekdays else 3)
        self._multiply_days(self._day_effects(names, MONTHS, self.exposure))
        if self.timeline.frequency.has_weekdays:
            effects = self._day_effects(dates.weekday_of_month(days), MONTHS, self.exposure)
            self._multiply_days(np.where(_is_special(effects), effects, np.float32(1)))

    def _day_effects(self, names: np.ndarray, most: int, exposure: np.ndarray) -> np.ndarray:
        """[N, T + H]: how each class of days differs from the days around it."""
        occurrences = Occurrences(names[None], None, self.end, most)
        expected = exposure * local_level(self.sold, exposure, self.size)
        sold, expected = occurrences.gather(self.sold), occurrences.gather(expected)
        return occurrences.spread(
            against_ordinary(estimate(sold, expected, self.pools, self.noise), sold, expected)
        )

    def add_year(self, days: np.ndarray) -> None:
        shape = self._yearly_shape(self.sold, self.exposure)
        if self.timeline.frequency.has_weekdays:
            with_days = shape.copy()
            for names in dates.anniversaries(days):
                with_days *= self._day_effects(names, YEARS, self.exposure * with_days[:, : self.end])
            special = _is_special(with_days / shape)
            self.ignored |= (with_days < LEAST_DAY_DIVISOR * shape)[:, : self.end]
            # A special day would lift or lower its whole week, so the shape is found again without them.
            plain = ~special[:, : self.end]
            shape = self._yearly_shape(self.sold * plain, self.exposure * plain)
            self._find_off_season(shape[:, : self.end])
            self._multiply(np.where(special, with_days, shape))
        else:
            self._find_off_season(shape[:, : self.end])
            self._multiply(shape)

    def add_weeks_of_year(self, series: pa.Table) -> None:
        """What the yearly shape has left of single weeks, such as Black Friday's."""
        timeline, kept = self.timeline, ~self.ignored
        if self.end <= timeline.year:
            return
        # As in the yearly shape, a 53rd week joins its neighbour.
        places = np.cumsum(np.diff(dates.part_of_year(timeline)[0], prepend=0) % timeline.year)
        starts = np.flatnonzero(np.diff(places[: self.end], prepend=-1))[-YEARS * timeline.year :]
        sold, exposure = (np.add.reduceat(each * kept, starts, axis=1) for each in (self.sold, self.exposure))
        pools = attribute_pools(series, sold.sum(axis=1) / np.maximum((exposure > 0).sum(axis=1), 1))
        index = seasonal_index(sold / max(sold.max(), TINY), exposure, pools, timeline.frequency, 1)
        same_week = (places - places[starts[0]]) % timeline.year
        self._multiply(np.clip(index[:, same_week], 1 / MOST_OF_A_WEEK, MOST_OF_A_WEEK))

    def _yearly_shape(self, sold: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """[N, T + H], in ever narrower windows: a weak, broad season shows, and a sharp one stays sharp."""
        parts, count = dates.part_of_year(self.timeline)
        starts = np.flatnonzero(np.diff(parts[: self.end], prepend=-1))
        sold, exposure = (np.add.reduceat(each, starts, axis=1) for each in (sold, exposure))
        occurrences = Occurrences(parts[starts][None], None, len(starts), YEARS)
        expected, shape = (
            exposure * annual_level(sold, exposure, count),
            np.ones((len(sold), count), np.float32),
        )
        for width in (9, 3, 1) if count > 24 else (3, 1):
            due = expected * shape[:, parts[starts]]
            sums = [occurrences.gather(_window_sums(each, width) * (expected > 0)) for each in (sold, due)]
            # A wide window blurs a strong season, so the narrower ones are sure to have something to correct.
            seasonal = shape.max(axis=1) > STRONG_SEASON * shape.min(axis=1)
            shape[:, : occurrences.count] *= estimate(
                sums[0], sums[1], self.pools, self.noise, width > 1, seasonal
            )
        return shape.take(parts, axis=1)

    def _find_off_season(self, shape: np.ndarray) -> None:
        typical = np.einsum("nt,nt->n", self.sold, shape) / (self.sold.sum(axis=1) + TINY)
        off = (shape < np.maximum(OFF_SEASON * typical, LEAST_DIVISOR)[:, None]) & (self.seen > 0)
        asleep = (off & (self.sold > 0)).sum(axis=1) < 0.25 * off.sum(axis=1)
        self.off_season = off & asleep[:, None]
        self.ignored |= self.off_season

    def add_new_levels(self) -> None:
        frequency = self.timeline.frequency
        exposure = self.exposure * ~self.ignored
        self.ignored |= spikes(self.uncapped, exposure, frequency)
        kept = ~self.ignored
        sold, about = self.sold * kept, (self.noise, frequency, self.timeline.horizon)
        # The whole shard's swings are seasons, so only stores, categories and items shift together.
        for pool in self.pools[1:]:
            rows, factors = pooled_new_levels(pool, sold, self.exposure * kept, *about)
            self._multiply(factors, rows)
        rows, factors = new_levels(sold, self.exposure * kept, *about)
        self._multiply(factors, rows)

    def stand_ins(self, ignored: np.ndarray, absent: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """As in `RetailCalendar`. They repeat the latest periods in season, allowing for the exposure."""
        off = self.off_season | absent
        rows = np.flatnonzero(off.any(axis=1))
        exposure, frequency = self.exposure[rows], self.timeline.frequency
        usable = ~ignored[rows] & (exposure > 0)
        latest_first = self.end - 1 - np.argsort(~usable[:, ::-1], axis=1, kind="stable")
        count = np.clip(usable.sum(axis=1, keepdims=True), 1, frequency.recent)
        sources = np.take_along_axis(latest_first, np.arange(self.end)[::-1] % count, axis=1)
        rates = np.take_along_axis(self.sold[rows] / (exposure + TINY), sources, axis=1)
        values = rates * self.usual[rows]
        return rows, np.where(off[rows] & usable.any(axis=1, keepdims=True), values, np.float32(np.nan))

    def closed_weekdays(self) -> np.ndarray:
        """[N, H]: 0 where a series sold nothing on a weekday on which the shard was nearly shut; else 1."""
        weeks = min(WEEKS, self.end // 7)
        if weeks < 3:
            return np.ones((1, 1), np.float32)
        sold, seen = (each[:, -7 * weeks :].reshape(len(each), weeks, 7) for each in (self.sold, self.seen))
        total = sold.sum(axis=0)
        shut = (total < CLOSED * total.mean(axis=1, keepdims=True)).mean(axis=0) > 0.8
        # A new series has no record of its own, and is believed shut only if no other trades either.
        closed = shut & ~sold.any(axis=1) & ((seen.sum(axis=1) >= 3) | ~total.any(axis=0))
        return (~closed).astype(np.float32)[:, np.arange(self.timeline.horizon) % 7]


def _is_special(effects: np.ndarray) -> np.ndarray:
    return (effects > SPECIAL) | (effects < 1 / SPECIAL)


def _window_sums(values: np.ndarray, width: int) -> np.ndarray:
    return (
        values
        if width == 1
        else width * np.maximum(uniform_filter1d(values, width, axis=1, mode="constant"), 0)
    )
