"""The first half of the rolling-origin backtest: forecast and score every member, and fit the blend.

The work is cut in two folds, by origin or else by series. Each is blended with weights that were fitted on
the other. `scoring.py` takes over once the levels are reconciled.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import BaseModel

from rayforecast.forecasting.ensemble.blend import Blend, MemberForecasts
from rayforecast.forecasting.ensemble.pruning import far_behind, idle_members
from rayforecast.forecasting.ensemble.weights import Evidence, gather_evidence
from rayforecast.forecasting.evaluation.metrics import score_sums, series_scale
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.forecasting.path import Blended, BlendedStore, case_file, rounded
from rayforecast.models.forecast import Forecast
from rayforecast.models.launches.ages import Starts, unsold_periods
from rayforecast.models.registry import REFERENCE
from rayforecast.panel.flat import flatten, unflatten
from rayforecast.panel.kinds import KINDS, LAUNCH
from rayforecast.panel.panel import Panel
from rayforecast.panel.promotions import promoted_periods
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder

Case = tuple[int, int]
"""A shard and an origin."""
_Task = tuple[Case, list[int]]
"""With the places of a blend's members among the case's forecasts."""
FOLDS = (0, 1)
FIRST_ORIGINS = 3
"""Of a backtest with at least twice as many, those at which a pretrained model must keep up."""
JUDGED_CASES = 8
"""The most cases on which a blend without some member is tried."""
_SUMS = "sums.safetensors"


@dataclass(frozen=True)
class Truth:
    """What a shard then sold, and what scores need to know of its past."""

    actual: np.ndarray
    """[N, H]; NaN where it is not scored."""
    scale: np.ndarray
    volume: np.ndarray
    weight: np.ndarray
    fold: np.ndarray
    promoted: np.ndarray
    """bool [N, H]: promotions are calibrated apart."""

    def score(
        self, forecast: Forecast, kinds: np.ndarray, quantiles: list[float], whole_numbers: bool
    ) -> np.ndarray:
        about = self.scale, self.volume, self.weight, kinds
        return score_sums(self.actual, forecast, quantiles, *about, len(KINDS), whole_numbers)


class Backtest(BaseModel):
    folder: str
    origins: list[int]
    blend: Blend
    """Fitted on both folds, for the forecast from the cutoff."""
    fold_blends: list[Blend] = []
    """The one that each fold was blended with."""
    scored: list[str] = []
    """The models that were scored at every origin, the reference among them."""
    dropped: dict[str, str] = {}
    """Why `auto` left each of these out of the blend."""

    def read(self, shard: int, origin: int) -> Blended:
        return BlendedStore(Folder(self.folder) / "blended").read(shard, origin)

    def truth(self, shard: int, origin: int) -> Truth:
        return Truth(**(Folder(self.folder) / "truth").read_arrays(case_file(shard, origin)))

    def member_sums(self) -> dict[str, np.ndarray]:
        """Each scored model's `score_sums`, by origin."""
        sums = Folder(self.folder).read_arrays(_SUMS)
        return {name: sums[name] for name in self.scored}


@dataclass(frozen=True)
class _Tried:
    """What the members did in one case."""

    names: list[str]
    sums: dict[str, np.ndarray]
    folds: list[Evidence]

    def places(self, names: list[str]) -> list[int]:
        return [self.names.index(name) for name in names]


def _evidence(tried: Iterable[_Tried], names: list[str], folds: tuple[int, ...] = FOLDS) -> Evidence:
    parts = (each.folds[fold].of(each.places(names)) for each in tried for fold in folds)
    return sum(parts, Evidence.none(len(names)))


def _evidence_of(
    forecasts: Forecast,
    given: MemberForecasts,
    truth: Truth,
    rows: np.ndarray | bool,
    levels: tuple[float, ...],
    origin: int,
) -> Evidence:
    """Of `forecasts` [M, N, ...], in those of the `rows` that are blended."""
    rows = rows & ~given.used_fallback & (given.kinds != KINDS.index(LAUNCH))
    about = given.kinds[rows], truth.scale[rows], truth.volume[rows]
    return gather_evidence(forecasts.take((slice(None), rows)), truth.actual[rows], levels, *about, origin)


class _CaseForecaster:
    """Forecasts a case with every member, stores that, and returns sums."""

    def __init__(self, members: Members, origins: list[int], quantiles: list[float], folder: Folder) -> None:
        self.members, self.forecaster = members, Forecaster(members, folder)
        self.origins, self.quantiles, self.folder = origins, quantiles, folder

    def __call__(self, case: Case) -> _Tried:
        (shard, origin), members = case, self.members
        linked = members.relations.read(shard)
        past = linked.until(origin)
        adjusted = self.forecaster.adjust(past)
        given = self.forecaster(adjusted)
        truth = self._truth(linked.panel, origin, given.kinds)
        evidence = [
            _evidence_of(given.forecasts, given, truth, truth.fold == fold, members.levels, origin)
            for fold in FOLDS
        ]
        if origin not in self.origins:
            return _Tried(list(members.configs), {}, evidence)
        (self.folder / "members").write_arrays(case_file(*case), flatten(replace(given, notes={})))
        (self.folder / "truth").write_arrays(case_file(*case), flatten(truth))
        scored = {name: given.forecasts.take(place) for place, name in enumerate(members.configs)}
        scored[REFERENCE] = self.forecaster.reference(past.panel, adjusted)
        sums = {name: self._score(each, truth, given.kinds) for name, each in scored.items()}
        return _Tried(list(members.configs), sums, evidence)

    def _score(self, forecast: Forecast, truth: Truth, kinds: np.ndarray) -> np.ndarray:
        whole = self.members.relations.dataset.whole_numbers
        return truth.score(
            rounded(forecast, self.members.levels, self.quantiles, whole), kinds, self.quantiles, whole
        )

    def _truth(self, panel: Panel, origin: int, kinds: np.ndarray) -> Truth:
        spec = self.members.relations.spec
        past, column = panel.sales[:, :origin], spec.weight
        actual = actual_sales(panel, origin, kinds, spec.missing == "zero")
        weight = panel.series[column].to_numpy() if column else np.ones(len(panel))
        turn = (
            np.full(len(panel), np.searchsorted(self.origins, origin))
            if self.origins[1:]
            else np.arange(len(panel))
        )
        return Truth(
            actual, *series_scale(past), weight, turn % len(FOLDS), promoted_periods(panel.until(origin))
        )


def actual_sales(panel: Panel, origin: int, kinds: np.ndarray, missing_is_zero: bool) -> np.ndarray:
    """[N, H]: what a backtest from `origin` is scored against; NaN where it is not.

    A series that had not started is scored only as a launch, and then from its planned date.
    """
    ahead, launching = slice(origin, origin + panel.timeline.horizon), kinds == KINDS.index(LAUNCH)
    actual = panel.sales[:, ahead].copy()
    actual[np.isnan(panel.sales[:, :origin]).all(axis=1) & ~launching] = np.nan
    if panel.stocked_out is not None:
        actual[~np.isnan(panel.stocked_out[:, ahead])] = np.nan
    if missing_is_zero and launching.any():
        launches = panel.take(np.flatnonzero(launching))
        starts = Starts.of(launches, is_cutoff=False)
        unsold = unsold_periods(launches, starts.first, starts.first_known)
        actual[launching] = np.where(unsold[:, ahead][:, : actual.shape[1]], 0, actual[launching])
    return np.pad(actual, ((0, 0), (0, panel.timeline.horizon - actual.shape[1])), constant_values=np.nan)


def _read_members(folder: Folder, names: list[str], daily: bool, task: _Task) -> MemberForecasts:
    case, places = task
    given = unflatten(MemberForecasts, (folder / "members").read_arrays(case_file(*case)))
    # As in the published forecast, only the members that remain stand in for another.
    return replace(given, bases=given.bases.take(np.array(places))).stood_in(names, daily)


def _case_losses(
    folder: Folder, blend: Blend, levels: tuple[float, ...], daily: bool, task: _Task
) -> np.ndarray:
    """The sums of the blend's RMSSE, weighted by sales, and of its pinball loss."""
    given, case = _read_members(folder, blend.members, daily, task), task[0]
    truth = Truth(**(folder / "truth").read_arrays(case_file(*case)))
    found = _evidence_of(
        Forecast.stack([Blended.of(given, blend).forecast]), given, truth, True, levels, case[1]
    )
    return np.array([found.products.sum(), found.pinball.sum()])


def _blend_case(backtest: Backtest, daily: bool, task: _Task) -> None:
    folder, case = Folder(backtest.folder), task[0]
    given, fold = _read_members(folder, backtest.blend.members, daily, task), backtest.truth(*case).fold
    first, second = (Blended.of(given, blend) for blend in backtest.fold_blends)
    first.base.put(fold == 1, second.base.take(fold == 1))
    BlendedStore(folder / "blended").write(*case, first)


def by_origin(cases: list[Case], sums: list[np.ndarray], origins: list[int]) -> np.ndarray:
    totals = np.zeros((len(origins), *sums[0].shape))
    for (_, origin), each in zip(cases, sums, strict=True):
        totals[origins.index(origin)] += each
    return totals


def run_backtest(
    members: Members,
    origins: list[int],
    quantiles: list[float],
    folder: Folder,
    workers: Workers,
    overlapping: tuple[int, ...] = (),
    may_drop: bool = False,
) -> Backtest:
    """With no origins, the weights are the models' standings and nothing is scored.

    The `overlapping` origins only help to weigh the models. With `may_drop`, members must earn their cost.
    """
    names, dataset = list(members.configs), members.relations.dataset
    fit = partial(Blend.fit, timeline=dataset.timeline)
    if not origins:
        return Backtest(folder=folder.uri, origins=[], blend=fit(names, Evidence.none(len(names))))
    every = [*origins, *(overlapping if names[1:] else [])]
    members.prepare(every, folder, workers)

    def forecast(members: Members, some: list[int]) -> dict[Case, _Tried]:
        cases = [(shard, origin) for shard in dataset.shards for origin in some]
        build = partial(_CaseForecaster, members, origins, quantiles, folder)
        return dict(zip(cases, members.apply("Backtesting", build, cases, workers), strict=True))

    pretrained = [name for name, config in members.configs.items() if config.needs.pretrained]
    first = origins[:FIRST_ORIGINS] if may_drop and pretrained and len(origins) >= 2 * FIRST_ORIGINS else []
    tried = forecast(members, first) if first else {}
    dropped = far_behind(names, pretrained, _evidence(tried.values(), names))
    members = members.without(dropped)
    tried |= forecast(members, every[len(first) :])
    cases = [(shard, origin) for shard in dataset.shards for origin in origins]
    scored, names = [tried[case] for case in cases], list(members.configs)
    sums = {name: by_origin(cases, [x.sums[name] for x in scored], origins) for name in scored[-1].sums}
    folder.write_arrays(_SUMS, sums)
    daily = dataset.timeline.frequency.has_weekdays

    def losses(blend: Blend) -> np.ndarray:
        shards = dataset.shards[:: -(-len(dataset.shards) // max(JUDGED_CASES // len(origins), 1))]
        some = [(case, tried[case].places(blend.members)) for case in cases if case[0] in shards]
        work = partial(_case_losses, folder, blend, members.levels, daily)
        return np.sum(list(workers.tasks("Trying a blend", work, some)), axis=0)

    if may_drop:
        # Only a large job has long nights, and series enough to show that a member adds nothing.
        evidence = _evidence(tried.values(), names)
        dropped |= idle_members(names, evidence, dataset.timeline, losses if dataset.is_large else None)
    names = list(members.without(dropped).configs)
    backtest = Backtest(
        folder=folder.uri,
        origins=origins,
        # An overlapping origin shares its sales with both folds, so neither is scored with what it shows.
        blend=fit(names, _evidence(tried.values(), names)),
        fold_blends=[fit(names, _evidence(scored, names, (other,))) for other in reversed(FOLDS)],
        scored=list(sums),
        dropped=dropped,
    )
    tasks = [(case, tried[case].places(names)) for case in cases]
    list(workers.tasks("Blending", partial(_blend_case, backtest, daily), tasks))
    return backtest
