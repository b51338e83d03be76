"""A run's forecasts under a changed plan. Only the series that the changes reach are forecast again.

Each is forecast with and without the changes, and its published numbers move as those two differ. So the
run's reconciliation holds, and a series or a period that no change reaches keeps its published forecast.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.final import part_name, write_part
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.forecasting.path import finished
from rayforecast.forecasting.stored import Ensemble
from rayforecast.job.columns import BASELINE, quantile_column
from rayforecast.models.forecast import Forecast
from rayforecast.panel.flat import flatten
from rayforecast.panel.promotions import promoted_periods
from rayforecast.planning.changes import Changes
from rayforecast.planning.inputs import StoredInputs
from rayforecast.planning.plans import far_outside, future_of
from rayforecast.planning.replan import ShardPlanner, scale_between
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name

MOVERS = 10


class _Doubts(NamedTuple):
    """By column, of the values that are far outside the history's."""

    counts: Counter[str]
    examples: dict[str, str]


@dataclass(frozen=True)
class Scenario:
    run: Folder
    inputs: StoredInputs
    ensemble: Ensemble
    quantiles: list[float]
    changes: Changes
    scratch: Folder

    @cached_property
    def members(self) -> Members:
        relations = self.inputs.relations
        effects = EffectChain(relations.spec, self.inputs.effects, self.ensemble.without)
        return Members(self.ensemble.configs, self.run / "models", relations, effects)

    def forecast(self, shards: list[int], workers: Workers) -> list[str]:
        """Forecast the changed series of `shards` into scratch. Returns warnings."""
        found = (
            self.members.apply("Forecasting", partial(_ShardScenario, self), shards, workers)
            if shards
            else []
        )
        examples = {name: text for each in reversed(found) for name, text in each.examples.items()}
        return [
            f"{count:,} of the new values of {name!r}, such as {examples[name]}, are far outside what the "
            "models saw. Their forecasts are guesses."
            for name, count in sum((each.counts for each in found), Counter[str]()).items()
        ]

    def write(self, folder: Folder, workers: Workers) -> dict[str, Any]:
        """Write every series' rows. Returns the totals, and the series that move most."""
        parts = list(enumerate(self.inputs.parts))
        found = list(workers.tasks("Writing the scenario", partial(self._write_part, folder), parts))
        movers = sorted(
            (each for _, own in found for each in own), key=lambda x: -abs(x["mean"] - x[BASELINE])
        )
        baseline, change, moved = np.sum([sums for sums, _ in found], axis=0).tolist()
        return {BASELINE: baseline, "mean": baseline + change, "moved": int(moved), "movers": movers[:MOVERS]}

    def _write_part(
        self, folder: Folder, part: tuple[int, list[int]]
    ) -> tuple[list[float], list[dict[str, Any]]]:
        dataset, names = self.inputs.relations.dataset, list(map(quantile_column, self.quantiles))
        table, horizon = (self.run / "forecasts").read_table(part_name(part[0])), dataset.timeline.horizon
        baseline = table["mean"].to_numpy().reshape(-1, horizon)
        quantiles = np.stack([table[name].to_numpy() for name in names], axis=1).reshape(*baseline.shape, -1)
        forecast, first, written = Forecast(baseline.copy(), quantiles), 0, self.scratch.names()
        for shard in part[1]:
            if shard_name(shard) in written:
                arrays = self.scratch.read_arrays(shard_name(shard))
                rows = first + arrays["rows"]
                forecast.put(rows, self._moved(forecast.take(rows), arrays))
            first += dataset.shard_sizes[shard]
        columns = {name: table[name] for name in table.column_names} | {"mean": forecast.mean.ravel()}
        columns |= {name: forecast.quantiles[..., place].ravel() for place, name in enumerate(names)}
        write_part(folder, part[0], pa.table(columns | {BASELINE: baseline.ravel()}))
        before, change = (each.sum(axis=1, dtype=np.float64) for each in (baseline, forecast.mean - baseline))
        movers = [
            {
                "keys": {
                    key: str(table[key][row * horizon].as_py()) for key in self.inputs.relations.spec.keys
                },
                BASELINE: float(before[row]),
                "mean": float(before[row] + change[row]),
            }
            for row in np.argsort(-np.abs(change), kind="stable")[:MOVERS].tolist()
            if change[row]
        ]
        return [before.sum(), change.sum(), (forecast.mean != baseline).any(axis=1).sum()], movers

    def _moved(self, published: Forecast, arrays: dict[str, np.ndarray]) -> Forecast:
        before, after = (
            Forecast(arrays[f"{which}/mean"], arrays[f"{which}/quantiles"]) for which in ("before", "after")
        )
        factors, calibration = scale_between(published.mean, before.mean), self.ensemble.calibration
        whole, kinds = self.inputs.relations.dataset.whole_numbers, arrays["kinds"]
        old, new = (
            finished(
                each.times(factors), kinds, arrays[f"{which}/promoted"], calibration, self.quantiles, whole
            )
            for which, each in (("before", before), ("after", after))
        )
        mean = np.where(before.mean > 0, published.mean * scale_between(after.mean, before.mean), after.mean)
        quantiles = np.maximum(published.quantiles + (new.quantiles - old.quantiles), 0)
        return Forecast(mean, np.sort(quantiles, axis=2))


class _ShardScenario:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.forecaster = Forecaster(scenario.members, Folder(scenario.inputs.inference.folder))

    def __call__(self, shard: int) -> _Doubts:
        scenario, doubts = self.scenario, _Doubts(Counter(), {})
        linked = scenario.inputs.relations.read(shard)
        panel, changes = linked.panel, scenario.changes
        match, timeline = changes.choices.match(panel.series), panel.timeline
        plan = {name: changes.apply(name, panel.known[name], match, timeline) for name in changes.values}
        for name, column in plan.items():
            if (far := far_outside(panel.known[name], column, timeline)).any():
                value = future_of(column, timeline)[far][0]
                doubts.counts[name] = int(far.sum())
                doubts.examples[name] = repr(column.labels[int(value)]) if column.labels else f"{value:g}"
        planner = ShardPlanner(self.forecaster, scenario.ensemble.blend, linked)
        if len(rows := planner.changed_rows(plan)):
            arrays = {"rows": rows}
            for which, own in (("before", {}), ("after", plan)):
                blended, planned = planner.forecast(own, rows), replace(panel, known=panel.known | own)
                arrays |= flatten(blended.forecast, f"{which}/") | {"kinds": blended.kinds}
                arrays[f"{which}/promoted"] = promoted_periods(planned)[rows]
            scenario.scratch.write_arrays(shard_name(shard), arrays)
        return doubts
