"""Estimates each part of the calendar in turn, at full strength, on what the earlier parts leave."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayforecast.effects.calendar import life_cycle, one_offs
from rayforecast.effects.calendar.credibility import belief, or_nothing
from rayforecast.effects.calendar.dates import moving_feasts
from rayforecast.effects.calendar.events import FEW_ROWS, Marked, MovedEvents, event_numbers
from rayforecast.effects.calendar.expected import block_sums, dispersion, local_level, weekday_shares
from rayforecast.effects.calendar.pools import attribute_pools, make_pools
from rayforecast.effects.calendar.recurring import Recurring
from rayforecast.effects.prices.regression import Slopes, fit_slopes
from rayforecast.effects.prices.terms import other_terms
from rayforecast.panel.arrays import TINY, since_first
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles
from rayforecast.panel.spikes import spike_ceiling
from rayforecast.panel.timeline import Timeline

PARTS = {
    **{name: (name, f"large {name}") for name in ("known", "dates", "season")},
    "life_cycle": ("launch", *life_cycle.PARTS),
    "one_offs": ("one_offs", "absences"),
}
"""The parts that earn a weight, by the key of the job's `effects` that switches them off."""
SMALL = 0.3
"""Up to about this log, an effect is small. That faint ones fail says nothing of Christmas, so the small and
the large part of each earn their weights apart."""
QUIET = 0.15
"""Under this share of its usual multiplier, a period says too little to be scaled up, and is filled in."""
BEYOND_A_YEAR = 3
"""In spans of recent periods: how much further than a year back the sales are adjusted, at the least."""

Weights = dict[str, np.ndarray]
"""[N, 1] for each part, from 0 to 1."""


class Weighed(NamedTuple):
    sales: np.ndarray
    """[N, T]: as the models are to see them."""
    multiplier: np.ndarray
    """[N, T + H]."""
    lift: np.ndarray
    """[N, T + H]: the known columns' part of that."""
    filled: np.ndarray
    """bool [N, T]: the periods whose sales are mostly filled in, such as those out of season."""
    unrepeated: np.ndarray
    """This and the next are as in `Multiplier`."""
    replaced: np.ndarray


@dataclass(frozen=True)
class Patterns:
    timeline: Timeline
    sales: np.ndarray
    """[N, T], unknown before the first sale."""
    slopes: Slopes
    logs: dict[str, np.ndarray]
    """[N, T + H] for each part that is a multiplier."""
    weekdays: np.ndarray
    """[N, T + H]: the models learn these themselves."""
    trading: np.ndarray
    """[N, H]: near 0 on weekdays that are shut."""
    expected: np.ndarray
    """[N, T]: what an ordinary period would have sold."""
    believed: np.ndarray
    """This and the next two are as `ordinary`, `absences` and `latest_limit` give them in `one_offs`."""
    absent: np.ndarray
    limit: np.ndarray

    @classmethod
    def fit(
        cls, panel: Panel, roles: Roles, original: Panel | None = None, read: int | None = None
    ) -> Patterns:
        """For a changed plan, `original` is the panel before the change, which decides what is an event.

        With `read`, the result covers only about that many periods. What recurs still comes from them all.
        """
        timeline, end, size = panel.timeline, panel.timeline.length, panel.timeline.frequency.week
        started = since_first(panel.sales > 0)
        sales = np.where(started | ~started[:, -1:], panel.sales, np.float32(np.nan))
        # One freak sale must not lift the level around it. In units of the largest, no square overflows.
        uncapped, seen = np.fmax(sales, 0), (~np.isnan(sales)).astype(np.float32)
        sold = np.minimum(uncapped, spike_ceiling(uncapped, 2)[:, None])
        unit = sold.max() + np.float32(1e-30)
        sold /= unit
        events = {
            name: event_numbers((original or panel).known[name], each) for name, each in panel.known.items()
        }
        # A flag with many rows is each item's own promotion, and its whole history shows the lift.
        plain = [name for name, found in events.items() if found is None or len(found) > FEW_ROWS]
        terms = other_terms(panel, plain, roles)
        slopes = fit_slopes(panel, sold + 0 * sales, terms, roles, "known")
        factors = {"known": np.exp(slopes.logs_in_range(panel))}
        weekdays = weekday_shares(sold, seen * factors["known"][:, :end], timeline)
        level = sold.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        # Each pool costs a pass over the classes, and days have many.
        pools = make_pools(panel.series, roles, level) if size > 1 else attribute_pools(panel.series, level)
        fit = Recurring(panel, sold, seen * (weekdays * factors["known"])[:, :end], pools)
        marked = [
            Marked.of(name, panel.known[name], each) for name, each in events.items() if each is not None
        ]
        moved = None if original is None else MovedEvents.between(original, panel)
        factors |= _recurring(fit, marked, weekdays, _regions(panel, roles), moved)

        # What does not recur is measured against what does, and only where the series could sell.
        exposure = seen * (factors["known"] * factors["dates"] * factors["season"])[:, :end]
        first, older = _first_adjusted(timeline, read), None
        if first:
            older = (
                block_sums(sold[:, :first], size),
                block_sums((exposure * weekdays[:, :end])[:, :first], size),
            )
            timeline, end, started = timeline.latest(end - first), end - first, started[:, first - 1, None]
            sales, sold, exposure, weekdays = (x[:, first:].copy() for x in (sales, sold, exposure, weekdays))
            factors = {name: each[:, first:].copy() for name, each in factors.items()}
        uncapped, noise = uncapped[:, first:] / unit, fit.noise_since(first)
        trading = (
            fit.open_weekdays(exposure, noise) if size > 1 and end >= 21 else np.ones((1, 1), np.float32)
        )
        telling = _telling((factors["dates"] * factors["season"])[:, :end], sold)
        absent = one_offs.absences(sold, exposure * telling * (weekdays[:, :end] > 0), noise, size)
        weekdays = weekday_shares(sold, exposure * (1 - absent), timeline)
        exposure *= weekdays[:, :end]
        present = exposure * (1 - absent) * (telling > 0.5)
        sold, uncapped = sold * (present > 0), uncapped * (present > 0)
        noise = dispersion(sold, present * local_level(sold, present, size))
        factors["launch"] = life_cycle.launch_curve(
            uncapped, present * ~started if first else present, noise, timeline
        )
        present *= factors["launch"][:, :end]
        factors |= life_cycle.level_changes(sold, present, noise, pools, timeline)
        for name in PARTS["life_cycle"]:
            exposure *= factors[name][:, :end]
        present = exposure * (1 - absent) * (telling > 0.5)
        if older:
            older = older[0], older[1] * np.prod([factors[name][:, :1] for name in life_cycle.PARTS], axis=0)
        believed = one_offs.ordinary(uncapped, present, noise, timeline, older)
        expected = unit * exposure * local_level(uncapped * believed, present * believed, size, 0.01)
        # The last block is judged by the level before it, which it has had no part in.
        plain_sales = np.fmax(expected + believed * (1 - absent) * (sales - expected), 0)
        earlier = present * believed * (np.arange(end) < end - size)
        due = unit * exposure * local_level(uncapped * believed * (earlier > 0), earlier, size, 0.01)
        expected[:, -size:] = np.where(earlier.any(axis=1, keepdims=True), due, expected)[:, -size:]
        limit = one_offs.latest_limit(plain_sales, expected, noise * unit, timeline)
        logs = {name: np.log(each, dtype=np.float32) for name, each in factors.items()}
        for name in ("dates", "season"):
            logs[name] -= panel.estimate(
                f"commonest of {name}", partial(_commonest, logs[name][:, :end], sold)
            )
        for name in ("known", "dates", "season"):
            logs |= split(name, logs[name])
        logs = {name: each for name, each in logs.items() if each.any()}
        expected, believed, absent, limit = (
            np.asarray(x, np.float32) for x in (expected, believed, absent, limit)
        )
        return cls(timeline, sales, slopes, logs, weekdays, trading, expected, believed, absent, limit)

    def latest(self, periods: int) -> Patterns:
        """With only that much of the history."""
        kept = slice(max(self.timeline.length - periods, 0), None)
        arrays = {
            name: getattr(self, name)[:, kept]
            for name in ("sales", "weekdays", "expected", "believed", "absent")
        }
        return replace(self, logs={name: each[:, kept] for name, each in self.logs.items()}, **arrays)

    def weighed(self, weights: Weights) -> Weighed:
        """Replace the one-offs, divide by the multipliers, and fill in the periods that say nothing."""
        end, size = self.sales.shape[1], self.timeline.frequency.week
        kept = self.believed ** weights["one_offs"] * (1 - weights["absences"] * self.absent)
        sales = self.sales + or_nothing(1 - kept) * (self.expected - self.sales)
        latest = slice(-self.limit.shape[1], None)
        held = one_offs.held_back(sales[:, latest], self.expected[:, latest], self.limit)
        sales[:, latest] = np.where(weights["one_offs"] > 0, held, sales[:, latest])
        recent = slice(-self.timeline.frequency.recent, None)
        replaced = np.nan_to_num(sales[:, recent] - self.sales[:, recent])
        dated, known, rest = np.zeros((3, *self.weekdays.shape), np.float32)
        for name, logs in self.logs.items():
            into = {"dates": dated, "season": dated, "known": known}.get(name.removeprefix("large "), rest)
            into += weakened(logs, weights[name])
        multiplier, yearly = np.exp(or_nothing(dated + rest) + known), np.exp(dated[:, :end])
        sold, past = np.fmax(sales, 0), multiplier[:, :end]
        telling, adjusted = _telling(yearly, sold), sales / past
        if len(rows := np.flatnonzero(telling.min(axis=1) < 0.99)):
            say, weekdays = telling[rows], self.weekdays[rows, :end]
            usual = say * past[rows] * weekdays * ~np.isnan(sales[rows])
            level = local_level(
                sold[rows] * say, usual, size, QUIET * size * past[rows].mean(axis=1, keepdims=True)
            )
            adjusted[rows] += or_nothing(1 - say) * (level * weekdays - adjusted[rows])
        ahead = multiplier[:, end:] * (1 - or_nothing((weights["large dates"] > 0) * (1 - self.trading)))
        year = self.timeline.year
        ago = end - year + np.arange(ahead.shape[1]) % year
        unrepeated = np.ones_like(ahead)
        if end >= year:
            usual = self.expected[:, ago] + TINY
            cleaned = (np.fmax(sold[:, ago], 0) + usual) / (np.fmax(self.sales[:, ago], 0) + usual)
            unrepeated = cleaned * np.exp(dated[:, end:] - dated[:, ago])
        return Weighed(adjusted, np.hstack([past, ahead]), np.exp(known), telling < 0.5, unrepeated, replaced)


def _first_adjusted(timeline: Timeline, read: int | None) -> int:
    """The period from which whole blocks, such as weeks, hold all that is `read`."""
    if read is None:
        return 0
    least, size = timeline.year + BEYOND_A_YEAR * timeline.frequency.recent, timeline.frequency.week
    return max(timeline.length - -(-max(read, least) // size) * size, 0)


def _telling(yearly: np.ndarray, sold: np.ndarray) -> np.ndarray:
    """[N, T]: near 0 out of season and on a shut holiday, which say nothing of the level; else near 1."""
    usual = np.einsum("nt,nt->n", sold, yearly)[:, None] / (sold.sum(axis=1, keepdims=True) + TINY)
    return belief(yearly, QUIET * usual)


def _commonest(logs: np.ndarray, sold: np.ndarray) -> np.ndarray:
    """[N, 1]: the log multiplier at which most is sold, so that an ordinary period can have none."""
    weights = sold
    for _ in range(4):
        centre = np.vecdot(weights, logs)[:, None] / (weights.sum(axis=1, keepdims=True) + TINY)
        weights = sold / (1 + np.square((logs - centre) / (SMALL / 3)))
    return centre


def weakened(logs: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """At half weight, a rise to 5 times becomes one to 3 times, and a closure stays near one."""
    if (weight == 1).all() or not weight.any():
        return weight * logs
    rises, falls = np.maximum(logs, 0), np.minimum(logs, 0)
    np.multiply(weight, np.expm1(rises, out=rises), out=rises)
    return np.add(np.log1p(rises, out=rises), np.multiply(weight, falls, out=falls), out=rises)


def split(name: str, logs: np.ndarray) -> dict[str, np.ndarray]:
    large = logs * belief(np.abs(logs), SMALL)
    return {name: logs - large, f"large {name}": large}


def _recurring(
    fit: Recurring,
    events: list[Marked],
    weekdays: np.ndarray,
    regions: list[str],
    moved: MovedEvents | None,
) -> dict[str, np.ndarray]:
    """Among days, a special one would lift its whole week. Among longer periods, events come last."""
    frequency, dated, season = fit.timeline.frequency, fit.ones.copy(), fit.ones
    years = fit.end > frequency.year
    feasts = moving_feasts(fit.timeline, regions, [each.numbers for each in events]) if years else []
    if frequency.days > 28:
        dated *= fit.lengths()
    monthly = frequency.has_days_of_month and fit.end * frequency.days > 90
    if not frequency.has_weekdays:
        dated *= fit.days_of_month() if monthly else 1
        season = fit.season(feasts) if years else season
    for each in events:
        dated *= fit.events(each, weekdays)
    if monthly and frequency.has_weekdays:
        dated *= fit.days_of_month()
    if years and frequency.has_weekdays:
        dated *= fit.anniversaries(weekdays, moved)
        season = fit.season(feasts)
    return {"dates": dated, "season": season}


def _regions(panel: Panel, roles: Roles) -> list[str]:
    if roles.holidays is None or isinstance(roles.holidays, str):
        return [roles.holidays] if roles.holidays else []
    return sorted(map(str, panel.series[roles.holidays.column].unique().to_pylist()))
