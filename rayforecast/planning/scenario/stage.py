"""A scenario in rounds of tasks: forecast the changed shards, write the series, write the levels."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.final import part_name, write_part
from rayforecast.forecasting.members import Members
from rayforecast.forecasting.stored import Ensemble
from rayforecast.job.columns import UNADJUSTED
from rayforecast.panel.flat import unflatten
from rayforecast.planning.inputs import StoredInputs
from rayforecast.planning.levels import MovedLevel, beside_baseline, forecast_in, with_forecast
from rayforecast.planning.overrides.kept import KeptOverrides
from rayforecast.planning.overrides.listing import LISTED
from rayforecast.planning.ranges import unseen_warnings
from rayforecast.planning.scenario.changes import Changes
from rayforecast.planning.scenario.impact import Impact
from rayforecast.planning.scenario.moves import Moves, ShardChange, ShardMover
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series, shard_name


@dataclass(frozen=True)
class Scenario:
    run: Folder
    inputs: StoredInputs
    ensemble: Ensemble
    quantiles: list[float]
    aggregates: list[list[str]]
    changes: Changes
    scratch: Folder

    @property
    def levels(self) -> list[MovedLevel]:
        return [MovedLevel(columns, self.quantiles, self.scratch / "levels") for columns in self.aggregates]

    def write(self, shards: list[int], folder: Folder, workers: Workers) -> dict[str, Any]:
        """Write every series and level, where the changes name series of `shards`. Returns the summary."""
        relations = self.inputs.relations
        effects = EffectChain(relations.spec, self.inputs.effects, self.ensemble.without)
        members = Members(self.ensemble.configs, self.run / "models", relations, effects)
        prepared = Folder(self.inputs.inference.folder)
        build = partial(ShardMover, members, prepared, self.ensemble, self.changes, self.scratch)
        found = members.apply("Forecasting", build, shards, workers)
        written = set(self.scratch.names())
        moved = [shard for shard in shards if shard_name(shard) in written]
        work = partial(self._write_part, folder, moved)
        impact = reduce(add, workers.tasks("Writing the scenario", work, list(enumerate(self.inputs.parts))))
        if self.levels:
            list(workers.tasks("Writing levels", partial(self._write_level, folder, moved), self.levels))
        summary = impact.summary(relations.dataset, bool(relations.spec.price))
        levels = [level.name for level in self.levels]
        return summary | {"levels": levels, "warnings": self._warnings(found, impact)}

    def _write_part(self, folder: Folder, moved: list[int], part: tuple[int, list[int]]) -> Impact:
        dataset, keys = self.inputs.relations.dataset, self.inputs.relations.spec.keys
        table = (self.run / "forecasts").read_table(part_name(part[0]))
        kept = None
        if (self.run / LISTED).exists():
            kept = KeptOverrides.read(
                self.run, part[0], table, [*keys, self.inputs.relations.spec.date], dataset
            )
            table = table.drop_columns(UNADJUSTED)
        forecast, first = forecast_in(table, self.quantiles, dataset.timeline.horizon), 0
        impact = Impact.unmoved(forecast.mean)
        for shard in part[1]:
            if shard in moved:
                moves = unflatten(Moves, self.scratch.read_arrays(shard_name(shard)))
                before, series = (
                    forecast.take(first + moves.rows),
                    read_series(dataset, shard).take(moves.rows),
                )
                move = partial(
                    moves.applied,
                    ensemble=self.ensemble,
                    quantiles=self.quantiles,
                    whole=dataset.whole_numbers,
                )
                after = kept.moved(first + moves.rows, before, move) if kept else move(before)
                forecast.put(first + moves.rows, after)
                impact += Impact.of(moves, before.mean, after.mean, series.select(keys))
                for level in self.levels:
                    level.note(shard, series, before.mean, after)
            first += dataset.shard_sizes[shard]
        write_part(
            folder / "forecasts",
            part[0],
            beside_baseline(with_forecast(table, forecast, self.quantiles), table),
        )
        return impact

    def _write_level(self, folder: Folder, moved: list[int], level: MovedLevel) -> None:
        level.write(self.run, folder, moved, self.inputs.relations.dataset.timeline.horizon)

    def _warnings(self, found: list[ShardChange], impact: Impact) -> list[str]:
        relations = self.inputs.relations
        warnings = unseen_warnings((unseen for each in found for unseen in each.unseen), "new")
        warnings += [
            f"{count:,} of the values of {name!r} stay as planned, since a percentage with a sign is "
            "relative to the plan, which is 0 or empty there. Write the new value without a sign."
            for name, count in sum((Counter(each.baseless) for each in found), Counter[str]()).items()
        ]
        warnings += impact.record_warnings(
            relations.dataset, np.sum([each.history for each in found], axis=0)
        )
        if relations.spec.price and impact.unpriced:
            warnings.append(
                f"{impact.unpriced:,} of the series that move lack a price, which counts as 0 in revenue."
            )
        if not impact.moved:
            warnings.append(
                f"No forecast moved. The run's models do not answer to {', '.join(self.changes.values)} "
                "here. `auto` reads known columns, and with data.price every model answers to the price."
                if impact.changed_steps.any()
                else "No forecast moved, since the changes are the same as the run's own plan."
            )
        return warnings
