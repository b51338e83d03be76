"""`predict` learns from the periods that have passed since training: the blend's weights, its bias and bands.

The models forecast again from origins since then, whose sales have arrived. Each night starts from what
training found, so no error builds up, and a run depends only on its inputs and its models.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from rayforecast.forecasting.backtest import Case, actual_sales
from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.ensemble.calibration import Coverage, count_coverage
from rayforecast.forecasting.ensemble.weights import Evidence, gather_evidence
from rayforecast.forecasting.evaluation.metrics import series_scale
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.forecasting.path import Blended
from rayforecast.forecasting.stored import Ensemble, Learnt
from rayforecast.panel.arrays import ratio
from rayforecast.panel.kinds import KINDS
from rayforecast.panel.promotions import promoted_periods
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder

MOST_ORIGINS, MOST_CELLS = 3, 500_000
"""One shard is forecast again, from as many origins as keep its series times periods under the second."""
TRAINING_ORIGINS = 2
"""What training found counts as this many origins, so a night moves at most 3 / 5 of the way from there."""
BIAS_DEVIATION, CHANCE_BIAS, MOST_BIAS = 0.03, 0.04, 0.1
"""Shares of sales: the expected size of a lasting bias, that of one origin's by chance, and the limit."""


@dataclass(frozen=True)
class _Replayed:
    evidence: Evidence
    coverage: Coverage
    sums: np.ndarray
    """[2, H]: what sold, and the blend's mean of it."""


class _Replay:
    def __init__(self, members: Members, blend: Blend, folder: Folder) -> None:
        self.members, self.forecaster, self.blend = members, Forecaster(members, folder), blend

    def __call__(self, case: Case) -> _Replayed:
        (shard, origin), relations, levels = case, self.members.relations, self.members.levels
        linked = relations.read(shard)
        past = linked.until(origin)
        given = self.forecaster(self.forecaster.adjust(past))
        actual = actual_sales(linked.panel, origin, given.kinds, False)
        actual[(given.kinds >= KINDS.index("new")) | given.used_fallback] = np.nan
        forecast, about = Blended.of(given, self.blend).forecast, series_scale(past.panel.sales)
        calibrated = given.kinds, promoted_periods(past.panel), relations.dataset.whole_numbers, origin
        # No one series, such as one with a bulk order, may pass for a bias of all.
        due = forecast.mean * ~np.isnan(actual)
        sold, most = np.fmax(actual, 0), 2 * due.sum(axis=1) + 4 * np.sqrt(about[0])
        sold = sold * np.minimum(ratio(most, sold.sum(axis=1)), 1)[:, None]
        return _Replayed(
            gather_evidence(given.forecasts, actual, levels, given.kinds, *about, origin),
            count_coverage(forecast, actual, levels, *calibrated),
            np.array([sold.sum(axis=0), due.sum(axis=0)], float),
        )


def updated(ensemble: Ensemble, members: Members, folder: Folder, workers: Workers) -> Learnt:
    dataset, trained = members.relations.dataset, ensemble.as_trained
    timeline, week = dataset.timeline, dataset.timeline.frequency.week
    first = int((timeline.dates(np.arange(timeline.length)) <= np.datetime64(ensemble.cutoff)).sum())
    first, shard = max(first, 1), int(np.argmax(dataset.shard_sizes))
    if timeline.length - first < week:
        return trained
    count = int(np.clip(MOST_CELLS // (dataset.shard_sizes[shard] * timeline.length), 1, MOST_ORIGINS))
    origins = sorted({max(timeline.length - timeline.horizon * (k + 1), first) for k in range(count)})
    for name, model in members.chain_wide(folder).items():
        if name in members.configs:
            model.prepare(origins, workers)
    build = partial(_Replay, members, trained.blend, folder)
    found = members.apply("Checking recent forecasts", build, [(shard, each) for each in origins], workers)
    # An origin counts by the share of its horizon that no later one has covered.
    shares = np.minimum(np.diff([*origins, timeline.length]) / timeline.horizon, 1)
    step = shares.sum() / (shares.sum() + TRAINING_ORIGINS)
    evidence = sum((each.evidence for each in found[1:]), found[0].evidence)
    coverage = sum((each.coverage for each in found[1:]), found[0].coverage)
    if not evidence.origins:
        return trained
    blend = trained.blend.towards(Blend.fit(trained.blend.members, evidence, timeline), step)
    blend.bias = _bias(np.array([each.sums for each in found]), shares)
    calibration = trained.calibration.towards(coverage, step)
    return Learnt(blend=blend, calibration=calibration)


def _bias(sums: np.ndarray, shares: np.ndarray) -> float:
    """The posterior mean, from [origins, 2, H]. Where periods or origins disagree, chance is larger."""
    sold, due = sums[:, 0], sums[:, 1]
    logs = np.log((sold.sum(axis=1) + 1e-9) / (due.sum(axis=1) + 1e-9))
    scatter = np.square(sold - due * np.exp(logs)[:, None]).sum() / (np.square(due).sum() + 1e-9)
    # Errors from one origin are alike across steps, so H steps count as the root of H.
    chance = max(CHANCE_BIAS**2, scatter / np.sqrt(sums.shape[2]), 2 * np.var(logs))
    found = shares @ logs / (shares.sum() + chance / BIAS_DEVIATION**2)
    return float(np.exp(np.clip(found, -MOST_BIAS, MOST_BIAS)))
