"""`drivers/`: each forecast as a base, and the units that each column of `explain` adds.

The base has all those columns at the series' usual values. They are then put back one by one, in the job's
order, so the parts sum to the published mean, and k columns cost k more forecasts.

A column counts for the series' own values alone. What other items' values do to it is the driver `rivals`,
and stays in the base unless the job names that.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.forecasting.inference import Inference
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.job.columns import driver_names
from rayforecast.panel.holidays import ORDINARY
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.roles import HOLIDAYS
from rayforecast.planning.plans import usual_values, with_future
from rayforecast.planning.replan import ShardPlanner, scale_between
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name

FOLDER = "drivers"


class Drivers(BaseModel):
    """Where the forecasts with some columns at their usual values wait, until the levels are reconciled."""

    folder: str
    warnings: list[str]

    def parts(self, shard: FinalShard) -> np.ndarray:
        """[parts, N, H], as `driver_names` lists them. They sum to the published mean."""
        means = Folder(self.folder).read_arrays(shard_name(shard.number))["means"]
        blended, published = shard.blended.forecast.mean, shard.unadjusted
        means = np.where(means == blended, published, means * scale_between(published, blended))
        last = [published, shard.forecast.mean] if shard.overridden else [published]
        return np.diff(np.concatenate([means, last]), axis=0, prepend=np.float32(0))

    def table(self, forecasts: FinalForecasts, shard: FinalShard) -> pa.Table:
        panel = shard.panel
        periods = panel.timeline.length + np.arange(panel.timeline.horizon)
        columns = forecasts.keys_and_dates(panel.series, np.arange(len(panel)), periods)
        parts = zip(
            driver_names(forecasts.job.explain, bool(shard.overridden)), self.parts(shard), strict=True
        )
        return pa.table(columns | {name: part.ravel() for name, part in parts})


class _ShardExplainer:
    def __init__(
        self, members: Members, blend: Blend, inference: Inference, names: list[str], folder: Folder
    ) -> None:
        self.forecaster = Forecaster(members, Folder(inference.folder))
        self.relations, self.blend = members.relations, blend
        self.inference, self.names, self.folder = inference, names, folder

    def _at_usual(self, panel: Panel, name: str) -> Covariate:
        column = panel.known[name]
        usual = usual_values(column, panel.timeline)
        if name == HOLIDAYS and self.relations.spec.holidays and ORDINARY in (labels := column.labels or ()):
            # Most months have some holiday, but a base should have none.
            usual[:] = labels.index(ORDINARY)
        return with_future(column, usual[column.index, None].repeat(panel.timeline.horizon, axis=1))

    def __call__(self, shard: int) -> np.ndarray:
        """bool [2, columns]: whether each is ever unusual, and whether it ever moves a forecast."""
        linked = self.relations.read(shard)
        planner = ShardPlanner(self.forecaster, self.blend, linked)
        means = [self.inference.read(shard).forecast.mean]
        plan, rivals = dict[str, Covariate](), dict[str, Covariate]()
        found = np.zeros((2, len(self.names)), bool)
        for place, name in reversed(list(enumerate(self.names))):
            if name in linked.panel.known:
                plan[name] = self._at_usual(linked.panel, name)
                rows = planner.changed_rows({name: plan[name]})
            else:
                terms = planner.effects.cross.offers.terms if planner.effects.cross else []
                rivals = {term.column: self._at_usual(linked.panel, term.column) for term in terms}
                rows = planner.rival_rows(rivals)
            mean = means[0].copy()
            if len(rows):
                fresh = planner.forecast(plan, rows, rivals).forecast.mean
                # A batch of other rows rounds differently.
                mean[rows] = np.where(np.isclose(fresh, mean[rows], rtol=1e-5, atol=0), mean[rows], fresh)
            found[:, place] = len(rows), (mean != means[0]).any()
            means.insert(0, mean)
        self.folder.write_arrays(shard_name(shard), {"means": np.stack(means[:-1])})
        return found


def explain_forecasts(
    members: Members, blend: Blend, inference: Inference, names: list[str], folder: Folder, workers: Workers
) -> Drivers:
    build = partial(_ShardExplainer, members, blend, inference, names, folder)
    unusual, moves = np.any(
        members.apply("Explaining", build, members.relations.dataset.shards, workers), axis=0
    )
    warnings = [
        f"explain: {name!r} adds nothing to any forecast, since these models do not answer to it. "
        "Use models that read known columns, such as `auto`."
        for name, ignored in zip(names, unusual & ~moves, strict=True)
        if ignored
    ]
    return Drivers(folder=folder.uri, warnings=warnings)
