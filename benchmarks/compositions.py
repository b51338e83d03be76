"""Random compositions of situations, with known demand. `situations.py` forecasts and judges them.

A situation changes the demand of some series, names the slices of the horizon that test it, and says which
periods of the history reveal it. It is planted only where the history is long enough to do so.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from world import HOLIDAYS, World, calendar


def growth(w: World) -> None:
    rows = w.some("chain", "store", "item")
    years = (w.middles - w.middles[w.past - 1]).days.to_numpy() / 365
    w.demand[rows] *= w.rng.uniform(1.15, 1.7) ** years
    w.trends(rows, min(w.past, 2 * w.year))
    w.name("growth", rows)


def fading(w: World) -> None:
    rows, age = w.some("item", "category"), w.periods(day=(110, 240), week=(17, 39), month=(8, 14))
    left = w.rng.uniform(0.2, 0.5)
    w.demand[rows] *= left ** (np.maximum(w.time - (w.past - age), 0) / age)
    w.trends(rows, age)
    w.name("fading", rows)


def level_shift(w: World) -> None:
    rows = w.some("chain", "store", "item", "series")
    start = w.past - w.periods(day=(28, 120), week=(8, 26), month=(5, 9))
    w.demand[rows, start:] *= w.rng.uniform(1.6, 2.5) ** w.rng.choice([-1, 1])
    w.since[rows] = np.maximum(w.since[rows], start)
    w.name("level shift", rows)


def launch(w: World) -> None:
    """The first period fills the shelves, as it did for up to three earlier launches."""
    fill, items = w.rng.uniform(2, 5), w.rng.permutation(w.item.max() + 1)[1:5]
    for rank, item in enumerate(items):
        age = w.periods(day=(10, 42), week=(4, 8), month=(4, 6))
        rows, start = w.item == item, int(w.rng.integers(w.past // 4, w.past // 2)) if rank else w.past - age
        w.demand[rows, :start], w.listed[rows, :start] = 0, False
        w.demand[rows, start] *= fill
        w.odd[rows, start] = True
    w.name("launch", w.item == items[0])


def opening(w: World) -> None:
    rows = w.store == w.store.max()
    w.demand[rows, : w.past - w.periods(day=(21, 90), week=(5, 16), month=(4, 8))] = 0
    w.name("opening", rows)


def absence(w: World) -> None:
    """Either a year before the horizon, or lately. It is over."""
    rows, length = w.some("store", "item", "series"), w.periods(day=(14, 60), week=(4, 10), month=(2, 3))
    start = w.past - length - w.periods(day=(14, 40), week=(4, 8), month=(3, 5))
    if w.years >= 2 and w.rng.random() < 0.6:
        start = w.past - w.year - int(w.rng.integers(length // 2))
    w.demand[rows, start : start + length] = 0
    w.name("absence", rows)


def weekdays_traded(w: World) -> None:
    rows, start = w.some("store"), w.past - int(w.rng.integers(35, 100))
    weekday, stops = w.starts.day_of_week == w.rng.choice([0, 5, 6]), w.rng.random() < 0.5
    w.demand[np.ix_(rows, weekday & ((w.time >= start) == stops))] = 0
    w.recurs(rows, np.where(weekday & (w.time >= start), 0, -1))
    w.name("weekday dropped" if stops else "weekday added", rows, weekday, rest="other weekdays")


def one_off(w: World, name: str, low: float, high: float) -> None:
    rows, length = w.some("chain", "category", "item"), w.periods(day=(5, 21), week=(2, 5), month=(1, 2))
    start = w.past + int(w.rng.integers(max(w.horizon - length, 0) + 1))
    again = (w.time >= start) & (w.time < start + length)
    then = np.ix_(rows, np.flatnonzero(again) - w.year)
    w.demand[then] *= w.rng.uniform(low, high)
    w.odd[then] = True
    w.name(name, rows, again)


def order(w: World, undone: bool) -> None:
    """One large order, lately or a year before the horizon. A reversal is a negative sale soon after."""
    rows, lag = w.some("series"), w.periods(day=(1, 5), week=(1, 2), month=(1, 1)) if undone else 0
    at = w.past - lag - w.periods(day=(1, 14), week=(1, 4), month=(1, 3))
    if w.years >= 3 and w.rng.random() < 0.3:
        at = w.past - w.year + int(w.rng.integers(w.horizon))
    size = np.ceil(w.usual[rows, at] * w.periods(day=(10, 40), week=(6, 20), month=(4, 10)))
    w.orders[rows, at] += size
    if undone:
        w.orders[rows, at + lag] -= size
    w.odd[rows, at] = w.odd[rows, at + lag] = True
    w.name("reversed order" if undone else "bulk order", rows)


def season(w: World) -> None:
    rows, away = w.some("chain", "category"), w.days_from(w.rng.uniform(-40, 100))
    if w.rng.random() < 0.5:
        w.scale(rows, np.exp(w.rng.uniform(0.3, 0.8) * w.rng.choice([-1, 1]) * np.cos(away * np.pi / 182.6)))
    else:
        w.scale(rows, 1 + w.rng.uniform(1, 3) * np.exp(-0.5 * (away / w.rng.uniform(15, 35)) ** 2))
    w.yearly(rows)
    w.name("season", rows, w.time < w.past + w.horizon // 2, rest="season")


def season_only(w: World) -> None:
    """The season starts or ends in the horizon."""
    rows, half = w.some("item"), w.rng.uniform(45, 90)
    edge = w.rng.uniform(0.1, 0.7) * (w.days[-1] - w.starts[w.past]).days
    on = np.abs(w.days_from(edge + half * w.rng.choice([-1, 1]))) < half
    w.scale(rows, on)
    w.yearly(rows)
    # Few years cannot date an edge to the period, so those next to it count as in season.
    near = np.convolve(w.total(on), np.ones({"day": 7, "week": 3, "month": 1}[w.frequency]), "same") > 0
    w.name("in season", rows, near, rest="out of season")


def holiday(w: World) -> None:
    """Sales climb for some days before it. On the day they are none, low or high."""
    country, label, longest = HOLIDAYS[w.holiday]
    rows, dates = w.some("chain", "category"), calendar(country, label)
    until = (dates[dates.searchsorted(w.days)] - w.days).days.to_numpy()
    length = int(w.rng.integers(longest // 2, longest + 1))
    climb = w.rng.uniform(1, 3) * np.clip(1 - (until - 1) / length, 0, 1)
    w.scale(rows, np.where(until == 0, w.rng.choice([0, 0.4, 2.5]), 1 + climb))
    w.declare(country, dates, w.holiday)
    day, run_up = w.total(until == 0) > 0, w.total((until > 0) & (until <= length)) > 0
    w.recurs(rows, np.select([day, run_up], [0, 1], -1))
    name = "fixed holiday" if len(set(dates.strftime("%m-%d"))) == 1 else "moving holiday"
    w.name(name, rows, day)
    w.name(f"{name}, run-up", rows, run_up & ~day)
    w.name(f"{name}, other periods", rows, ~run_up & ~day)


def holiday_as_sunday(w: World) -> None:
    """Every public holiday sells as a Sunday does, whatever its weekday."""
    country, rows = HOLIDAYS[w.holiday][0], w.some("chain")
    dates = calendar(country)
    off = w.days.isin(dates)
    w.scale(rows, np.where(off, w.week[6] / w.week[w.days.day_of_week], 1))
    w.declare(country, dates, "public holiday")
    w.recurs(rows, np.where(off, 0, -1))
    w.name("holiday overrides weekday", rows, off, rest="between holidays")


def day_of_month(w: World, working: bool) -> None:
    """A peak on a day, or a working day, that is counted from either end of the month."""
    rows, place = w.some("chain", "category"), w.rng.choice([0, 1, 2, -1, -2] if working else [0, 14, 24, -1])
    days = pd.date_range(w.days[0] - pd.Timedelta(days=31), w.days[-1] + pd.Timedelta(days=31))
    days = days[days.day_of_week < 5] if working else days
    peak = w.days.isin(days.to_series().groupby(days.to_period("M")).nth(int(place)))
    w.scale(rows, np.where(peak, w.rng.uniform(1.8, 3) if w.frequency == "day" else w.rng.uniform(4, 7), 1))
    on = w.total(peak) > 0
    w.recurs(rows, np.where(on, 0, -1))
    name = "working day" if working else "payday"
    w.name(name, rows, on, rest=f"{name}, other periods")


def unequal_periods(w: World) -> None:
    """`World` has made the months 4, 4 and 5 weeks long."""
    w.name("five-week month", w.some("chain"), w.lengths > 28, rest="four-week month")


def short_promotions(w: World) -> None:
    rows, on = w.some("item", "category"), np.zeros(len(w.time), bool)
    length = w.periods(day=(3, 7), week=(1, 2), month=(1, 1))
    start = w.past + int(w.rng.integers(w.horizon - length + 1))
    while start >= 0:
        on[start : start + length] = True
        start -= length + w.periods(day=(14, 50), week=(4, 12), month=(2, 6))
    w.promote("promo", rows, on, w.rng.uniform(1.5, 3.5))
    w.name("promotion", rows, on, rest="between promotions")


def long_promotion(w: World) -> None:
    """It has been on for months, and ends in the horizon or outlasts it."""
    rows = w.some("item", "category")
    start = w.past - int(w.rng.uniform(0.25, 0.7) * min(w.past, 2 * w.year))
    on = (w.time >= start) & (w.time < w.past + w.rng.choice([0, w.horizon // 2, w.horizon]))
    w.promote("display", rows, on, w.rng.uniform(1.5, 2.5))
    before = (w.time < start) & (w.time >= start - w.recent)
    w.informs(rows, ~on[w.past :, None] & before[: w.past])
    w.name("long promotion", rows, on, rest="after a long promotion")


SITUATIONS: dict[str, tuple[Callable[[World], None], str, int, str]] = {
    # Name: how to plant it, its frequencies, the years of history that reveal it, and its family.
    "growth": (growth, "day week month", 1, "level"),
    "fading": (fading, "day week month", 1, "level"),
    "level shift": (level_shift, "day week month", 0, "level"),
    "long promotion": (long_promotion, "day week month", 1, "level"),
    "launch": (launch, "day week month", 0, "life"),
    "opening": (opening, "day week month", 0, "life"),
    "absence": (absence, "day week month", 0, "life"),
    "weekdays traded": (weekdays_traded, "day", 0, "weekdays"),
    "surge": (partial(one_off, name="surge a year ago", low=2, high=5), "day week month", 3, "one-off"),
    "slump": (partial(one_off, name="slump a year ago", low=0.1, high=0.5), "day week month", 3, "one-off"),
    "bulk order": (partial(order, undone=False), "day week month", 0, "order"),
    "reversed order": (partial(order, undone=True), "day week month", 0, "order"),
    "season": (season, "day week month", 2, "season"),
    "season only": (season_only, "day week month", 2, "season"),
    "holiday": (holiday, "day week month", 3, "holiday"),
    "holiday as Sunday": (holiday_as_sunday, "day", 2, "holiday"),
    "payday": (partial(day_of_month, working=False), "day week", 1, "month"),
    "working day": (partial(day_of_month, working=True), "day week", 1, "month"),
    "unequal periods": (unequal_periods, "month", 2, "month"),
    "short promotions": (short_promotions, "day week month", 0, "promotions"),
}
"""A composition has at most one of a family, since a history could not tell two such apart."""


def compose(seed: int) -> World:
    """One to four situations, each on some of the series, so that they overlap."""
    rng = np.random.default_rng(seed)
    frequency = str(rng.choice(["day", "week", "month"], p=[0.5, 0.3, 0.2]))
    possible = [name for name, (_, frequencies, _, _) in SITUATIONS.items() if frequency in frequencies]
    # One entry stands for every fixed and moving holiday, so it is drawn more often.
    odds = np.array([3.0 if name == "holiday" else 1.0 for name in possible])
    drawn = rng.choice(possible, rng.integers(1, 5), replace=False, p=odds / odds.sum())
    names = list({SITUATIONS[name][3]: str(name) for name in drawn}.values())
    world = World(rng, frequency, max(SITUATIONS[name][2] for name in names), names)
    for name in names:
        SITUATIONS[name][0](world)
    world.name("none planted", ~np.any([piece.rows for piece in world.slices], axis=0))
    return world
