"""The effects that come back: events, days of the month, dates of the year, and the yearly season.

Often there are rival ways to name the same periods: a payday may be "the 1st" or "the first working day",
and a spring peak may follow the date or Easter. Each way is estimated, and each series leans to the one that
fits its history best.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, cached_property, partial, reduce

import numpy as np
from scipy.ndimage import uniform_filter1d

from rayforecast.effects.calendar import dates
from rayforecast.effects.calendar.credibility import belief, deviance, estimate
from rayforecast.effects.calendar.events import Marked, MovedEvents, with_neighbours
from rayforecast.effects.calendar.expected import annual_level, dispersion, local_level
from rayforecast.effects.calendar.occurrences import Occurrences
from rayforecast.effects.calendar.pools import Pool
from rayforecast.panel.arrays import TINY
from rayforecast.panel.panel import Panel

YEARS, OCCURRENCES = 5, 12
"""How many of the latest occurrences count: of what comes yearly, and of what comes more often."""
USUAL_WAY = 2.0
"""The log odds of the first way to name the periods, against each rival."""


class Recurring:
    """Each method returns multipliers [N, T + H], and allows for them in what it finds next.

    All that reads the sales goes through `_learnt`, so that a night can take it from an earlier run.
    """

    def __init__(self, panel: Panel, sold: np.ndarray, exposure: np.ndarray, pools: list[Pool]) -> None:
        self.panel, self.timeline, self.steps = panel, panel.timeline, itertools.count()
        self.end, self.size = self.timeline.length, self.timeline.frequency.week
        self.sold, self.exposure, self.pools = sold, exposure.copy(), pools
        self.ones = np.ones((len(sold), self.end + self.timeline.horizon), np.float32)
        self.days = dates.period_bounds(self.timeline)[:-1]
        self.calendars = dates.solar_calendars(self.timeline)

    @cached_property
    def expected(self) -> np.ndarray:
        return self.exposure * local_level(self.sold, self.exposure, self.size)

    @cached_property
    def noise(self) -> np.ndarray:
        return dispersion(self.sold, self.expected)

    def noise_since(self, first: int) -> np.ndarray:
        if not first:
            return self.noise
        sold, exposure = self.sold[:, first:], self.exposure[:, first:]
        return dispersion(sold, exposure * local_level(sold, exposure, self.size))

    def _learnt(self, name: str, learn: Callable[[], np.ndarray]) -> np.ndarray:
        return self.panel.estimate(f"recurring {next(self.steps)}: {name}", learn)

    def _found(self, factors: np.ndarray) -> np.ndarray:
        self.exposure *= factors[:, : self.end]
        for outdated in ("expected", "noise"):
            vars(self).pop(outdated, None)
        return factors

    def _against_ordinary(self, factors: np.ndarray) -> np.ndarray:
        """As `_found`. The level that peaks were measured against held the peaks, so they are raised."""

        def learn() -> np.ndarray:
            before = (self.expected * factors[:, : self.end]).sum(axis=1, keepdims=True)
            return ((self.sold.sum(axis=1, keepdims=True) + TINY) / (before + TINY)).clip(0.5, 1)

        peaks = belief(np.log(np.maximum(factors, 1)), 0.3)
        return self._found(factors * np.exp(peaks * -np.log(self._learnt("ordinary days", learn))))

    def _of_classes(self, occurrences: Occurrences, expected: np.ndarray, small: bool) -> np.ndarray:
        return estimate(
            occurrences.gather(self.sold), occurrences.gather(expected), self.pools, self.noise, small
        )

    def _loss(self, expected: np.ndarray) -> np.ndarray:
        """[N, T]: less the log-likelihood, with tails so heavy that no one period decides."""
        return 3 * np.log1p(deviance(self.sold, expected) / (6 * self.noise[:, None]))

    def _leaning(self, losses: Callable[[], Sequence[np.ndarray]]) -> np.ndarray:
        """[rivals, N, 1]: the `_chances` of the rivals that have these `losses`."""
        found = self._learnt("rivals", lambda: _chances(losses()).swapaxes(0, 1)).swapaxes(0, 1)
        return found + TINY

    def _best_overall(
        self, rivals: list[np.ndarray], found: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        def losses() -> list[np.ndarray]:
            fits = (self.exposure * each[:, : self.end] for each in rivals)
            fits = (each * local_level(self.sold, each, self.size) for each in fits)
            return [self._loss(each).sum(axis=1, keepdims=True) for each in fits]

        return found(_mix(rivals, self._leaning(losses)))

    def lengths(self) -> np.ndarray:
        """Sales usually follow the days in a period, but a monthly order does not."""
        days = np.diff(dates.period_bounds(self.timeline)).astype(np.float32)
        return self._best_overall([self.ones * days / days.mean(), self.ones], self._found)

    def _special(
        self,
        name: str,
        occurrences: Occurrences,
        expected: Callable[[], np.ndarray],
        weekdays: np.ndarray,
        marked: bool,
    ) -> np.ndarray:
        """A special day either multiplies its weekday's sales, or sells the same on any weekday."""
        if self.size == 1:
            return occurrences.spread(self._of_classes(occurrences, expected(), marked))
        undone = 1 / np.clip(weekdays, 0.25, 4)
        own, other = self._learnt(
            f"{occurrences.count} of {name}", lambda: self._both_ways(occurrences, expected(), undone, marked)
        ).swapaxes(0, 1)
        return occurrences.spread(own) + occurrences.spread(other, 0) * undone

    def _both_ways(
        self, occurrences: Occurrences, expected: np.ndarray, undone: np.ndarray, marked: bool
    ) -> np.ndarray:
        """[N, 2, C]: the part of each effect that multiplies the weekday, and the part that replaces it."""
        effects, flat = self._of_classes(occurrences, expected, marked), expected * undone[:, : self.end]
        instead = self._of_classes(occurrences, flat, False)
        sold = occurrences.gather(self.sold)
        losses = [
            deviance(sold, occurrences.gather(base) * each[:, None]).sum(axis=1) / (2 * self.noise[:, None])
            for base, each in ((expected, effects), (flat, instead))
        ]
        # Holidays tend to do alike, so each has a say in the others. A date that nothing marks must first
        # show that it is special at all.
        special = belief(np.abs(np.log(instead)), 0.3)
        losses[0] += special * ((losses[0] - losses[1]) * special).sum(axis=1, keepdims=True).clip(-4, 4)
        chances = _chances(losses)
        share = chances[1] / chances.sum(axis=0) * (1 if marked else special)
        return np.stack([effects * (1 - share), instead * share], axis=1)

    def events(self, events: Marked, weekdays: np.ndarray) -> np.ndarray:
        """Of one known column's events: what they share, and then each and the periods by it."""
        numbers = events.numbers
        classes = with_neighbours(numbers, self.timeline.frequency.holiday_reach)
        shared = self._events(events, np.minimum(numbers, 0), weekdays) if numbers.max() else self.ones
        return shared * self._events(events, classes, weekdays * shared)

    def _events(self, events: Marked, classes: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
        def expected() -> np.ndarray:
            weights = np.where(classes < 0, np.float32(1), np.float32(0.02) * (events.numbers < 0))
            weights = weights[events.rows, : self.end]
            found = self.exposure * local_level(self.sold * weights, self.exposure * weights, self.size)
            self.noise = dispersion(self.sold * (weights == 1), found * (weights == 1))
            return found

        most = int(np.clip(2 * self.end // (classes.max() + 1), YEARS, OCCURRENCES))
        occurrences = Occurrences(classes, events.rows if len(classes) > 1 else None, self.end, most)
        return self._found(self._special(events.name, occurrences, expected, weekdays, True))

    def _by_name(self, names: np.ndarray, most: int, small: bool = True) -> np.ndarray:
        occurrences = Occurrences(names[None], None, self.end, most)
        found = self._learnt(
            f"{occurrences.count} days", lambda: self._of_classes(occurrences, self.expected, small)
        )
        return occurrences.spread(found)

    def days_of_month(self) -> np.ndarray:
        if self.size == 1:
            # A week goes by its first day, in steps of three days, or by one payday that it may hold.
            by_first_day = self._by_name(dates.day_of_month(self.days) // 3, 2 * OCCURRENCES)
            return self._best_overall([by_first_day, self._payday_weeks()], self._found)
        ways = [
            dates.day_of_month(self.days),
            dates.weekday_of_month(self.days),
            dates.working_days(self.days),
        ]
        return self._best_overall(
            [self._by_name(names, 2 * OCCURRENCES) for names in ways], self._against_ordinary
        )

    def _payday_weeks(self) -> np.ndarray:
        held = dates.days_held(self.timeline)
        periods = (
            Occurrences(np.where(held, 0, dates.NONE), None, self.end, 2 * OCCURRENCES).periods[..., 0].T
        )
        sold, expected = (each[:, periods] * (periods >= 0) for each in (self.sold, self.expected))
        effects = estimate(sold, expected, self.pools, self.noise, 0)
        gains = (sold.sum(axis=1) * np.log(effects) - expected.sum(axis=1) * (effects - 1)) / self.noise[
            :, None
        ]
        gains += gains.mean(axis=0)
        chances = np.exp(gains - gains.max(axis=1, keepdims=True))
        # The level holds the paydays too, so the other weeks lie under it.
        share = held.mean(axis=1, dtype=np.float32)
        lifts = effects * (1 - share) / np.maximum(1 - share * effects, share)
        return 1 + (chances * (lifts - 1) / chances.sum(axis=1, keepdims=True)) @ held

    def anniversaries(self, weekdays: np.ndarray, moved: MovedEvents | None = None) -> np.ndarray:
        """Against a first guess at the season, or the days on either side of its start would look special."""
        (by_date, *by_weekday), usual = dates.anniversaries(self.days), self.calendars[0]

        def first_guess() -> np.ndarray:
            reach = self.expected / 2 + 2 * np.sqrt(self.noise[:, None] * self.expected)
            ordinary = copy(self)
            ordinary.sold = self.sold.clip(self.expected - reach, self.expected + reach)
            return ordinary._part_effects(usual, ordinary._yearly_expected(self.ones), 1)

        season = self._found(self._by_part(usual, first_guess))
        occurrences = Occurrences(by_date[None], None, self.end, YEARS)
        found = self._found(self._special("dates", occurrences, lambda: self.expected, weekdays, False))
        found = self._less_events(found, by_date, moved)
        for names in by_weekday:
            found = found * self._less_events(self._found(self._by_name(names, YEARS, False)), names, moved)
        self._found(1 / season)
        return found

    def _less_events(self, factors: np.ndarray, names: np.ndarray, moved: MovedEvents | None) -> np.ndarray:
        """A date's effect goes with an event that a plan takes off it, as far as the two have come together.

        A store that marks Christmas Day also borrows a closure on that date from stores that do not mark it.
        """
        if moved is None:
            return factors
        occurrences = Occurrences(names[None], None, self.end, YEARS)
        marked, count = (occurrences.gather(each).sum(axis=1) for each in (moved.marked, self.ones))
        return factors ** (1 - moved.cleared * occurrences.spread(marked / np.maximum(count, 1), 0))

    def season(self, feasts: list[np.ndarray]) -> np.ndarray:
        """The shape of the solar year, with the season of each moving feast in which a series shows one."""
        moving, shape = self.ones, self._solar(self.ones)
        for parts in feasts:
            own = moving * self._of_parts(parts, partial(self._yearly_expected, moving), 1)
            rest = self._solar(own)
            chances = self._leaning(partial(self._feast_losses, parts, shape * moving, rest * own))
            moving, shape = (_mix(each, chances) for each in ([moving, own], [shape, rest]))
        return self._found(shape * moving)

    def _feast_losses(self, parts: np.ndarray, *rivals: np.ndarray) -> list[np.ndarray]:
        losses = [self._loss(self._yearly_expected(each)).sum(axis=1, keepdims=True) for each in rivals]
        # The feast's parts were fitted to these very sales, which is worth about half a point each.
        return [losses[0], losses[1] + float(parts.max() + 1) / 2]

    def _yearly_expected(self, factors: np.ndarray) -> np.ndarray:
        exposure, usual = self.exposure * factors[:, : self.end], self.calendars[0]
        starts = np.flatnonzero(np.diff(usual[: self.end], prepend=-1))
        sold, due = (np.add.reduceat(each, starts, axis=1) for each in (self.sold, exposure))
        return exposure * _yearly_level(sold, due, usual.max() + 1).repeat(
            np.diff(starts, append=self.end), axis=1
        )

    def _solar(self, others: np.ndarray) -> np.ndarray:
        """Single parts keep a peak sharp, and windows of several show a weak, broad season."""
        usual, shape = self.calendars[0], self.ones
        count = usual.max() + 1
        # Which parts of the year lie near each other, for judging the calendars season by season.
        apart = (usual[: self.end, None] - np.arange(count) + count // 2) % count - count // 2
        near = (np.abs(apart) <= max(count // 20, 1)).astype(np.float32)
        for width in (1, 5) if count > 24 else (3, 1):
            expected = cache(partial(self._yearly_expected, others * shape))
            rivals = [
                self._of_parts(parts, expected, width)
                for parts in self.calendars[: None if width == 1 else 1]
            ]
            if rivals[1:]:
                losses = [(self._loss(expected() * each[:, : self.end]) @ near)[:, usual] for each in rivals]
                rivals = [_mix(rivals, _chances(losses))]
            shape = shape * rivals[0]
        return shape

    def _of_parts(self, parts: np.ndarray, expected: Callable[[], np.ndarray], width: int) -> np.ndarray:
        return self._by_part(parts, lambda: self._part_effects(parts, expected(), width))

    def _by_part(self, parts: np.ndarray, learn: Callable[[], np.ndarray]) -> np.ndarray:
        return self._learnt(f"{parts.max() + 1} parts of the year", learn).take(parts, axis=1)

    def _part_effects(self, parts: np.ndarray, expected: np.ndarray, width: int) -> np.ndarray:
        """[N, parts + 1]. The last is for the periods of no part."""
        starts = np.flatnonzero(np.diff(parts[: self.end], prepend=-2))
        sold, expected = (np.add.reduceat(each, starts, axis=1) for each in (self.sold, expected))
        occurrences = Occurrences(
            parts[starts][None], None, len(starts), 2 * YEARS if self.size == 1 else YEARS
        )
        sold, expected = (
            occurrences.gather(_window_sums(each, width) * (expected > 0)) for each in (sold, expected)
        )
        effects = estimate(sold, expected, self.pools, self.noise, width)
        return np.pad(effects, ((0, 0), (0, parts.max() + 2 - effects.shape[1])), constant_values=1)

    def open_weekdays(self, unknown_weekdays: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """[N, H]: near 0 for a weekday on which a series, or its pool, has lately sold next to nothing."""
        weeks = min(OCCURRENCES // 2, self.end // 7)
        sold, exposure = (
            each[:, -7 * weeks :].reshape(len(each), weeks, 7) for each in (self.sold, unknown_weekdays)
        )
        level = sold.sum(axis=2, keepdims=True) / (exposure.sum(axis=2, keepdims=True) + TINY)
        shares = estimate(sold, exposure * level, self.pools, noise)
        return belief(shares, 0.06)[:, np.arange(self.timeline.horizon) % 7]


def _chances(losses: Sequence[np.ndarray]) -> np.ndarray:
    """The rivals' posterior odds against the best. The shard's mean loss counts as one more series."""
    loss = np.stack(losses)
    loss += loss.mean(axis=1, keepdims=True)
    loss[0] -= USUAL_WAY
    return np.exp(loss.min(axis=0) - loss)


def _mix(rivals: Sequence[np.ndarray], chances: np.ndarray) -> np.ndarray:
    return reduce(np.add, map(np.multiply, rivals, chances)) / chances.sum(axis=0)


def _yearly_level(sold: np.ndarray, exposure: np.ndarray, year: int) -> np.ndarray:
    """The level over the year around each part. In the first and last half year, its growth is carried on."""
    level, count, half = annual_level(sold, exposure, year), sold.shape[1], year // 2
    first = np.minimum((exposure > 0).argmax(axis=1)[:, None] + half, count - 1)
    last, places = np.maximum(first, count - year + half), np.arange(count)
    span = np.minimum(last - first, half)
    logs = np.log(level + 0.05 * level.mean(axis=1, keepdims=True) + TINY)
    early, late = (
        (np.take_along_axis(logs, start + span, 1) - np.take_along_axis(logs, start, 1)).clip(-0.15, 0.15)
        / half
        for start in (first, last - span)
    )
    return level * np.exp(
        early * np.clip(places - first, -half, 0) + late * np.maximum(places - last, 0), dtype="f"
    )


def _window_sums(values: np.ndarray, width: int) -> np.ndarray:
    return (
        width * np.maximum(uniform_filter1d(values, width, axis=1, mode="constant"), 0)
        if width > 1
        else values
    )
