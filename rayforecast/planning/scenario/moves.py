"""How a changed plan moves one shard's forecasts. N is its series, R those that move, and H the horizon.

A series whose own plan changes is forecast with and without the changes. Any other moves only through the
chain of effects, as a promoted item's rival does, so it is scaled by its multipliers and no model is run.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.chain import Adjusted
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.forecasting.path import Blended, finished
from rayforecast.forecasting.stored import Ensemble
from rayforecast.models.forecast import Forecast
from rayforecast.panel.flat import flatten
from rayforecast.panel.panel import Panel
from rayforecast.panel.promotions import promoted_periods
from rayforecast.planning.plans import differs, future_of, prices_ahead
from rayforecast.planning.ranges import Unseen, capped, far_outside
from rayforecast.planning.replan import ROUNDING, ShardPlanner, scale_between
from rayforecast.planning.scenario.changes import ChangedPlan, Changes
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name


@dataclass(frozen=True)
class Moves:
    rows: np.ndarray
    """[R]: first the series that were forecast again, and then the others."""
    changed: np.ndarray
    """bool [R, H]: where the plan differs."""
    prices: np.ndarray
    """[2, R, H]: before and after; 0 where there is none."""
    before: Forecast
    after: Forecast
    kinds: np.ndarray
    promoted: np.ndarray
    """These four are of the series that were forecast again. This one is [2, series, H]."""
    scales: np.ndarray
    """[others, H]"""

    def applied(
        self, published: Forecast, ensemble: Ensemble, quantiles: list[float], whole: bool
    ) -> Forecast:
        """`published` is of `rows`, at the job's `quantiles`."""
        again, others = (
            published.take(each) for each in np.split(np.arange(len(self.rows)), [len(self.kinds)])
        )
        factors = scale_between(again.mean, self.before.mean)
        old, new = (
            finished(each.times(factors), self.kinds, promoted, ensemble.calibration, quantiles, whole)
            for each, promoted in zip((self.before, self.after), self.promoted, strict=True)
        )
        ratio = scale_between(self.after.mean, self.before.mean)
        mean = np.where(self.before.mean > 0, again.mean * ratio, self.after.mean)
        band = np.maximum(again.quantiles + (new.quantiles - old.quantiles), 0) * (mean > 0)[..., None]
        scaled = others.times(self.scales)
        mean = np.concatenate([mean, scaled.mean])
        band = np.concatenate(
            [np.sort(band, axis=2), np.rint(scaled.quantiles) if whole else scaled.quantiles]
        )
        same = np.isclose(mean, published.mean, rtol=ROUNDING, atol=0)
        return Forecast(
            np.where(same, published.mean, mean), np.where(same[..., None], published.quantiles, band)
        )


class ShardChange(NamedTuple):
    """What the driver needs to know of one shard's changes."""

    unseen: list[Unseen]
    baseless: dict[str, int]
    """As in `ChangedPlan`."""
    history: np.ndarray
    """[T]: the total sales of the series whose plan changes."""


class ShardMover:
    """Stores each shard's `Moves` in `scratch`, unless its plan stays as it is."""

    def __init__(
        self, members: Members, prepared: Folder, ensemble: Ensemble, changes: Changes, scratch: Folder
    ) -> None:
        self.forecaster, self.relations = Forecaster(members, prepared), members.relations
        self.blend, self.changes, self.scratch = ensemble.blend, changes, scratch

    def __call__(self, shard: int) -> ShardChange:
        linked = self.relations.read(shard)
        panel = linked.panel
        plan = self.changes.plan(panel, self.relations.spec.price)
        if plan.changed.any():
            moves = self._moves(ShardPlanner(self.forecaster, self.blend, linked), plan)
            self.scratch.write_arrays(shard_name(shard), flatten(moves))
        history = np.nan_to_num(panel.sales[plan.changed.any(axis=1)]).sum(axis=0, dtype=np.float64)
        return ShardChange(self._unseen(panel, plan), plan.baseless, history)

    def _unseen(self, panel: Panel, plan: ChangedPlan) -> list[Unseen]:
        spec, timeline, found = self.relations.spec, panel.timeline, []
        for name in (name for name in plan.after if name != spec.open):
            before, after = plan.before[name], plan.after[name]
            changed = differs(future_of(before, timeline), future_of(after, timeline))
            beyond = [] if name == spec.price else capped(name, after, changed, timeline)
            found += beyond or far_outside(name, before, after, changed, timeline)
        return found

    def _moves(self, planner: ShardPlanner, plan: ChangedPlan) -> Moves:
        plans, own = (plan.before, plan.after), planner.changed_rows(plan.after)
        adjusted, panels = (
            [planner.adjusted(each) for each in plans],
            [planner.planned(each) for each in plans],
        )
        before, after = (Blended.of(self.forecaster(each, own), self.blend) for each in adjusted)
        scales = scale_between(_restored(adjusted[1]), _restored(adjusted[0]))
        others = np.setdiff1d(np.flatnonzero((np.abs(scales - 1) > ROUNDING).any(axis=1)), own)
        rows, timeline = np.concatenate([own, others]), panels[0].timeline
        prices = np.zeros((2, len(rows), timeline.horizon), np.float32)
        if price := self.relations.spec.price:
            prices[:] = np.nan_to_num([prices_ahead(each.known[price], rows, timeline) for each in panels])
        # A launch's forecast was made for the run's own opening days.
        selling = after.forecast.times(panels[1].sellable(slice(timeline.length, None))[own])
        promoted = np.stack([promoted_periods(each)[own] for each in panels])
        return Moves(
            rows, plan.changed[rows], prices, before.forecast, selling, after.kinds, promoted, scales[others]
        )


def _restored(adjusted: Adjusted) -> np.ndarray:
    """[N, H]: the effects' multiplier, less the calendar's, on which no other series' plan bears."""
    panel = adjusted.linked.panel
    found = np.ones((len(panel), panel.timeline.horizon), np.float32)
    for name, multiplier in adjusted.linked.removed.items():
        found *= 1 if name == RetailCalendar.name else multiplier
    return found
