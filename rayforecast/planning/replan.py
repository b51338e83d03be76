"""Forecasts a shard again with other values of its known columns, and with all that its history gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayforecast.effects.chain import AFTER_BLENDING, Adjusted, Effects
from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.members import Forecaster
from rayforecast.forecasting.path import Blended
from rayforecast.panel.grouping import sum_rows
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.planning.plans import differs, future_of, with_future

ROUNDING = 1e-5
"""Two forecasts that are this close differ only by the order of float32 arithmetic."""


class ShardPlanner:
    def __init__(self, forecaster: Forecaster, blend: Blend, linked: LinkedPanel) -> None:
        self.forecaster, self.blend, self.relations = forecaster, blend, forecaster.members.relations
        self.linked, self.effects = linked, forecaster.members.effects.fit(linked)
        self.as_run = self.effects.remove(linked).factors.get(AFTER_BLENDING)

    def changed_rows(self, plan: dict[str, Covariate]) -> np.ndarray:
        """The series whose plan differs, and those that a model forecasts together with them."""
        panel, changed = self.linked.panel, np.zeros(len(self.linked.panel), bool)
        for name, column in plan.items():
            before, after = (future_of(each, panel.timeline) for each in (panel.known[name], column))
            changed |= differs(before, after).any(axis=1)
        rows = [np.flatnonzero(changed)]
        for model in self.forecaster.models:
            blocks = self.relations.view(model, self.linked).blocks()
            rows.append(blocks[(changed[blocks] & (blocks >= 0)).any(axis=1)].ravel())
        return np.setdiff1d(np.concatenate(rows), [-1])

    def rival_rows(self, plan: dict[str, Covariate]) -> np.ndarray:
        """The series that are moved by what `plan` changes for other items."""
        if not (cross := self.effects.cross):
            return np.zeros(0, int)
        before, after = (cross.holding(each).held for each in (self.linked.panel, self.planned(plan)))
        return np.flatnonzero((before != after).any(axis=1))

    def forecast(self, plan: dict[str, Covariate], rows: np.ndarray, rivals: dict[str, Covariate]) -> Blended:
        """Of `rows`, with `plan` in place of their own columns, and `rivals` in place of other items'."""
        effects = self.effects.with_rivals_of(self.planned(rivals))
        return Blended.of(self.forecaster(self.adjusted(plan, effects), rows), self.blend)

    def planned(self, plan: dict[str, Covariate]) -> Panel:
        """The shard under `plan`. If `data.open` is one of its columns, it opens and closes too."""
        panel, name = self.linked.panel, self.relations.spec.open
        if panel.open and name in plan:
            before, after = (future_of(each, panel.timeline) for each in (panel.known[name], plan[name]))
            flags = np.where(differs(before, after), after != 0, future_of(panel.open, panel.timeline))
            panel = replace(panel, open=with_future(panel.open, flags))
        return replace(panel, known=panel.known | plan)

    def adjusted(self, plan: dict[str, Covariate], effects: Effects | None = None) -> Adjusted:
        panel = self.linked.panel
        usual = {name: self._group_mean(name, plan[name]) for name in plan if name in self.linked.usual}
        linked = replace(self.linked, panel=self.planned(plan), usual=self.linked.usual | usual)
        adjusted = (
            (effects or self.effects).replanned(panel, linked.panel, self.relations.spec).remove(linked)
        )
        return replace(adjusted, as_run=self.as_run)

    def _group_mean(self, name: str, column: Covariate) -> Covariate:
        """Networks read each group's mean of a column. It moves as the group's series in this shard do."""
        timeline, mean = self.linked.panel.timeline, self.linked.usual[name]
        moves = np.nan_to_num(
            future_of(column, timeline) - future_of(self.linked.panel.known[name], timeline)
        )
        sizes, values = np.bincount(mean.index, minlength=len(mean.values)), mean.values.copy()
        values[:, timeline.length :] += (
            sum_rows(moves, mean.index, len(sizes)) / np.maximum(sizes, 1)[:, None]
        )
        return replace(mean, values=values)


def scale_between(published: np.ndarray, blended: np.ndarray) -> np.ndarray:
    """What took each blended mean to the published one: the factor of reconciliation."""
    return np.divide(published, blended, out=np.ones_like(published), where=blended > 0)
