"""The levels, in rounds of tasks: sum sales, forecast each level, sum forecasts, reconcile."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from rayforecast.effects.chain import AFTER_BLENDING, after_blending
from rayforecast.forecasting.aggregates import floors, tables
from rayforecast.forecasting.aggregates.allocation import SeriesRecord, error_terms, loadings
from rayforecast.forecasting.aggregates.calendar import Calendar
from rayforecast.forecasting.aggregates.direct_forecast import DirectForecast, DirectForecaster
from rayforecast.forecasting.aggregates.format_1 import Format1DirectForecaster, Format1Reconciler
from rayforecast.forecasting.aggregates.history import LevelHistory, history_sums
from rayforecast.forecasting.aggregates.pretrained import PretrainedLevels
from rayforecast.forecasting.aggregates.reconcile import Level, LevelFit, Reconciler
from rayforecast.forecasting.evaluation.metrics import score_sums
from rayforecast.job.columns import TOTAL, level_name
from rayforecast.job.schema import Job
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import ratio
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.grouping import Arrays, group_by
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_demand, read_shard, shard_name
from rayforecast.relations.hierarchy.rollup import Rollup

__all__ = ["LevelFit", "Levels", "SeriesMeans", "forecast_levels"]
_TOTAL_SALES = "total.safetensors"


class SeriesMeans(NamedTuple):
    """One shard's blended means from one origin, [N, H] each."""

    compared: np.ndarray
    """At recent prices. Direct forecasts know no prices, so they must not undo a planned one."""
    factors: dict[str, np.ndarray]

    @property
    def mean(self) -> np.ndarray:
        return self.compared * after_blending(self.factors)

    @property
    def foreseen(self) -> np.ndarray:
        """The units by which the other effects, such as a holiday, move each series from its own past."""
        others = [each for name, each in self.factors.items() if name != AFTER_BLENDING]
        return self.compared * sum(ratio(np.abs(each - 1), each) for each in others)


class Levels(BaseModel):
    """The reconciled levels. Their rows stay in `folder`."""

    folder: str
    fit: LevelFit
    total: list[float]
    """The total's mean, by step."""
    earlier_fits: list[LevelFit]
    """What was known at each backtest origin."""

    def factors(self, shard: int, origin: int) -> np.ndarray:
        """float32 [N, H]: what multiplies a shard's forecasts, so that they add up to the levels."""
        folder, name = Folder(self.folder), f"{shard_name(shard)}.safetensors"
        series, corrections = (
            (folder / "series").read_arrays(name),
            (folder / "corrections").read_arrays(name),
        )
        return 1 + series[f"loading/{origin}"][:, None] * corrections[str(origin)][series["atom"]]

    def note_series(self, job: Job, shard: int, series: pa.Table, quantiles: np.ndarray) -> None:
        """Take in a shard's published quantiles, which those of the levels must not fall under."""
        for columns in job.aggregates:
            found = floors.joined([(series, quantiles)], columns, job.quantiles)
            floors.write(Folder(self.folder), level_name(columns), shard, found)

    def publish(
        self,
        job: Job,
        run_folder: Folder,
        workers: Workers,
        model: str | None = None,
        move: tables.Move | None = None,
    ) -> dict[str, int]:
        """Write the job's levels and the report's details, and return the rows of each of the job's levels.

        `model` is the label of the rows; by default it follows `job.models`.
        """
        model = model or (job.models[0] if len(job.models) == 1 and job.models != ["auto"] else "blend")
        work = partial(tables.publish, Folder(self.folder), run_folder, job, model, move)
        return workers.call("Writing levels", work)

    def scores(self) -> pa.Table:
        """The levels' rows of the backtest's scores, without `model`."""
        return Folder(self.folder).read_table("scores.parquet")


def forecast_levels(
    job: Job,
    dataset: Dataset,
    folder: Folder,
    workers: Workers,
    origins: list[int],
    means: Callable[[int], list[SeriesMeans]],
    fit: LevelFit | None,
    direct: bool,
    pretrained: PretrainedLevels | None = None,
) -> Levels:
    """The total and the job's levels, from the series' forecasts.

    `origins` are the backtest's, at least a horizon apart, and then the end of the history. `means(shard)`
    has an entry for each. `fit` is an earlier run's. Without `direct`, the levels are plain sums.
    """
    fit = fit or LevelFit(series=SeriesRecord(), pretrained=True)
    stage = _Stage(job, dataset, folder, origins, fit, pretrained if direct and fit.pretrained else None)
    list(workers.tasks("Summing levels", partial(stage.sum_sales, means), dataset.shards))
    list(workers.tasks("Forecasting levels", stage.forecast_directly, list(stage.columns)))
    list(workers.tasks("Summing forecasts", partial(stage.sum_forecasts, means, direct), dataset.shards))
    return workers.call("Reconciling levels", partial(stage.reconcile, direct))


@dataclass(frozen=True)
class _Stage:
    job: Job
    dataset: Dataset
    folder: Folder
    origins: list[int]
    fit: LevelFit
    pretrained: PretrainedLevels | None

    @property
    def method(self) -> tuple[type[DirectForecaster], type[Reconciler]]:
        if self.fit.series is None:
            return Format1DirectForecaster, Format1Reconciler
        return DirectForecaster, Reconciler

    @property
    def columns(self) -> dict[str, list[str]]:
        """By level, the total first."""
        return {level_name(columns): columns for columns in [[], *self.job.aggregates]}

    @property
    def atoms(self) -> Rollup:
        columns = sorted({column for columns in self.job.aggregates for column in columns})
        return Rollup(self.folder / "atoms", columns, self.dataset.shards)

    def rollup(self, name: str) -> Rollup:
        return Rollup(self.folder / "sums" / name, self.columns[name], self.dataset.shards)

    def sum_sales(self, means: Callable[[int], list[SeriesMeans]], shard: int) -> None:
        panel = read_demand(self.dataset, shard)
        groupings = [group_by(panel.series, columns) for columns in self.columns.values()]
        if self.job.data.price:
            # Prices and promotions are applied to the series after the comparison, so are kept out of it.
            panel = replace(panel, known={name: each for name, each in panel.known.items() if each.labels})
        forecasts = np.stack([each.compared for each in means(shard)])
        sums = history_sums(panel, groupings, self.origins, forecasts)
        for name, groups, found in zip(self.columns, groupings, sums, strict=True):
            self.rollup(name).write(shard, groups, found)

    def sum_forecasts(self, means: Callable[[int], list[SeriesMeans]], direct: bool, shard: int) -> None:
        panel, total = read_shard(self.dataset, shard), self.folder.read_arrays(_TOTAL_SALES)["sales"]
        atoms, frequency = group_by(panel.series, self.atoms.columns), self.dataset.timeline.frequency
        series, sums = {"atom": atoms.of}, defaultdict(list)
        for origin, given in zip(self.origins, means(shard), strict=True):
            mean, foreseen = given.mean, given.foreseen
            loading, terms = np.ones(len(panel), np.float32), np.zeros((len(panel), 2, mean.shape[1]))
            if direct and self.method[1].uses_loadings:
                loading = loadings(panel.sales[:, :origin], total[:origin], frequency)
                loading = loading[panel.succession.carrier] if panel.succession else loading
                if origin < self.origins[-1]:
                    terms = error_terms(panel.sales, origin, mean, loading)
            series[f"loading/{origin}"] = loading
            parts = {"means": mean, "loaded": mean * loading[:, None], "foreseen": foreseen, "terms": terms}
            parts |= {"compared": given.compared, "compared loaded": given.compared * loading[:, None]}
            for name, values in parts.items():
                sums[name].append(atoms.sum(values))
        self.atoms.write(shard, atoms, {name: np.stack(each, axis=1) for name, each in sums.items()})
        (self.folder / "series").write_arrays(f"{shard_name(shard)}.safetensors", series)

    def _history(self, name: str) -> LevelHistory:
        labels, places = self.rollup(name).places()
        return LevelHistory.from_sums(
            self.rollup(name).add(places, np.ones(len(labels), bool)), self.origins[:-1]
        )

    def forecast_directly(self, name: str) -> None:
        total, count = self._history(TOTAL), len(self.origins)
        history = total if name == TOTAL else self._history(name)
        calendar = Calendar.of(total, self.dataset.timeline)
        forecaster = self.method[0](
            calendar,
            self.origins,
            self.job.quantiles,
            len(history.sales),
            self.dataset.whole_numbers,
        )
        arrays = forecaster.direct_forecast(history)._asdict()
        if self.pretrained:
            arrays["direct"] = self.pretrained.averaged(arrays["direct"], history, self.origins, self.folder)
        arrays["direct"] = history.as_planned(arrays["direct"])
        arrays |= {"closing": forecaster.closing[:count], "growth": forecaster.growth[:count]}
        arrays |= {"outcomes": history.outcomes, "recent": tables.recent(history.recorded, calendar.timeline)}
        (self.folder / "direct").write_arrays(f"{name}.safetensors", arrays)
        if name == TOTAL:
            self.folder.write_arrays(_TOTAL_SALES, {"sales": total.sales[0]})

    def reconcile(self, direct: bool) -> Levels:
        labels, places = self.atoms.places()
        atoms = self.atoms.add(places, np.ones(len(labels), bool))
        stored = {name: (self.folder / "direct").read_arrays(f"{name}.safetensors") for name in self.columns}
        levels = [self._level(name, labels, arrays, atoms) for name, arrays in stored.items()]
        reconciler, corrections, fits = self.method[1](levels, self.fit, direct), {}, []
        scores: dict[str, list[np.ndarray]] = {name: [] for name in self.columns}
        for place, origin in enumerate(self.origins):
            fits.append(reconciler.fit)
            means, loaded = atoms["means"][:, place], atoms["loaded"][:, place]
            full = reconciler.corrections(
                place, atoms["compared"][:, place], atoms["compared loaded"][:, place]
            )
            applied = corrections[str(origin)] = (reconciler.strength() * full).astype(np.float32)
            reconciled = means + loaded * applied
            forecasts = {level.name: reconciler.forecast(level, place, reconciled) for level in levels}
            if origin < self.origins[-1]:
                for level in levels:
                    scores[level.name].append(self._score(level, place, forecasts[level.name]))
                    reconciler.learn(level, place, means, forecasts[level.name])
                reconciler.learn_series(full, atoms["terms"][:, place])
        for shard, rows in zip(self.dataset.shards, places, strict=True):
            own = {origin: each[rows] for origin, each in corrections.items()}
            (self.folder / "corrections").write_arrays(f"{shard_name(shard)}.safetensors", own)
        for level in levels:
            table = tables.LevelRows(
                self.job, self.dataset, level.atoms.labels.select(self.columns[level.name])
            )
            table.write(self.folder, level.name, forecasts[level.name], stored[level.name]["recent"])
        dates = self.dataset.timeline.dates(np.array(self.origins[:-1], int) - 1)
        self.folder.write_table("scores.parquet", tables.level_scores(scores, dates, self.job))
        total = reconciled.sum(axis=0).tolist()
        return Levels(folder=self.folder.uri, fit=fits[-1], total=total, earlier_fits=fits[:-1])

    def _level(self, name: str, labels: pa.Table, arrays: Arrays, atoms: Arrays) -> Level:
        direct_forecast = DirectForecast(*(arrays[field] for field in DirectForecast._fields))
        groups = group_by(labels, self.columns[name])
        foreseen = groups.sum(atoms["foreseen"]) / np.maximum(groups.sum(atoms["compared"]), 1e-30)
        return Level(
            name, groups, direct_forecast, arrays["closing"], arrays["growth"], arrays["outcomes"], foreseen
        )

    def _score(self, level: Level, origin: int, forecast: Forecast) -> np.ndarray:
        scale, volume = level.direct_forecast.scale[:, origin], level.direct_forecast.volume[:, origin]
        actual, kinds = level.outcomes[:, origin], np.zeros(len(scale), int)
        counts = self.dataset.whole_numbers
        return score_sums(actual, forecast, self.job.quantiles, scale, volume, None, kinds, 1, counts)
