"""The second half of the backtest: calibrate the forecasts, and score them as they would be published.

As with the blend's weights, each fold is scored with a calibration that was fitted on the other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from rayforecast.forecasting.aggregates.stage import Levels
from rayforecast.forecasting.backtest import FOLDS, Backtest, Case, Truth, by_origin
from rayforecast.forecasting.ensemble.calibration import Calibration, Coverage, count_coverage
from rayforecast.forecasting.ensemble.sums import BAND, SumFit
from rayforecast.forecasting.evaluation.metrics import SUMS
from rayforecast.forecasting.evaluation.tables import score_table
from rayforecast.forecasting.path import Blended, finished
from rayforecast.forecasting.summing import fit_sums
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder

_SCORES = "scores.parquet"


class Scored(BaseModel):
    folder: str
    calibration: Calibration
    """Fitted on both folds, for the forecast from the cutoff."""
    fold_calibrations: list[Calibration] = []
    """The one that each fold was scored with."""
    weights: dict[str, float]
    """Each member's share of the mean, over the kinds of series by their sales."""
    sums: dict[int, SumFit] = {}

    def scores(self) -> pa.Table:
        """Of the series, and then of the levels."""
        return Folder(self.folder).read_table(_SCORES)


@dataclass(frozen=True)
class BacktestForecasts:
    """The backtest's forecasts, through the same last steps as the published ones."""

    backtest: Backtest
    levels: Levels
    dataset: Dataset
    quantiles: list[float]

    def means(self, shard: int, origin: int) -> np.ndarray:
        return self.backtest.read(shard, origin).forecast.mean * self.levels.factors(shard, origin)

    def of_past(self, shard: int, panel: Panel, periods: int) -> np.ndarray:
        """[N, periods]: the means for the last periods of the history; NaN where there is none."""
        end, horizon = panel.timeline.length, panel.timeline.horizon
        found = np.full(panel.sales.shape, np.nan, np.float32)
        for origin in (each for each in self.backtest.origins if each + horizon > end - periods):
            started = ~np.isnan(panel.sales[:, :origin]).all(axis=1)
            found[started, origin : origin + horizon] = self.means(shard, origin)[started]
        return found[:, -periods:]

    def count(self, levels: tuple[float, ...], case: Case) -> list[Coverage]:
        """Each fold's."""
        blended, truth = self.backtest.read(*case), self.backtest.truth(*case)
        reconciled, whole = blended.forecast.times(self.levels.factors(*case)), self.dataset.whole_numbers
        counts = []
        for rows in (truth.fold == fold for fold in FOLDS):
            about = blended.kinds[rows], truth.promoted[rows], whole, case[1]
            counts.append(count_coverage(reconciled.take(rows), truth.actual[rows], levels, *about))
        return counts

    def finish(self, calibrations: list[Calibration], case: Case) -> Forecast:
        return self._finish(calibrations, case, self.backtest.read(*case), self.backtest.truth(*case))

    def score(self, calibrations: list[Calibration], case: Case) -> np.ndarray:
        blended, truth = self.backtest.read(*case), self.backtest.truth(*case)
        forecast = self._finish(calibrations, case, blended, truth)
        return truth.score(forecast, blended.kinds, self.quantiles, self.dataset.whole_numbers)

    def _finish(
        self, calibrations: list[Calibration], case: Case, blended: Blended, truth: Truth
    ) -> Forecast:
        about, rows = (self.quantiles, self.dataset.whole_numbers), truth.fold == 1
        given = blended.forecast.times(self.levels.factors(*case)), blended.kinds, truth.promoted
        forecast = finished(*given, calibrations[int(rows.all())], *about)
        if rows.any() and not rows.all():
            forecast.put(rows, finished(*given, calibrations[1], *about).take(rows))
        return forecast


def score_backtest(
    tested: BacktestForecasts, levels: tuple[float, ...], folder: Folder, workers: Workers
) -> Scored:
    """`levels` are the quantile levels that the members forecast."""
    origins, blend, nothing = tested.backtest.origins, tested.backtest.blend, Coverage.none(levels)
    if not origins:
        weights = dict(zip(blend.members, blend.mean_weights[0], strict=True))
        return Scored(folder=folder.uri, calibration=Calibration.fit(nothing, levels), weights=weights)
    cases = [(shard, origin) for shard in tested.dataset.shards for origin in origins]
    counts = [nothing] * len(FOLDS)
    for found in workers.tasks("Calibrating", partial(tested.count, levels), cases):
        counts = [total + each for total, each in zip(counts, found, strict=True)]
    calibrations = [Calibration.fit(other, levels) for other in counts[::-1]]
    published = by_origin(
        cases, list(workers.tasks("Scoring", partial(tested.score, calibrations), cases)), origins
    )
    dates = tested.dataset.timeline.dates(np.array(origins) - 1)
    scores = score_table(tested.backtest.member_sums() | {blend.name: published}, dates, tested.quantiles)
    of_levels = tested.levels.scores()
    of_levels = of_levels.append_column("model", pa.repeat(blend.name, len(of_levels)))
    folder.write_table(
        _SCORES, pa.concat_tables([scores, of_levels.select(scores.column_names).cast(scores.schema)])
    )
    sold = published[:, :, 0, SUMS.index("actual")].sum(axis=0) + 1e-9
    banded = partial(replace(tested, quantiles=BAND).finish, calibrations)
    return Scored(
        folder=folder.uri,
        sums=workers.call("Calibrating sums", partial(fit_sums, tested.backtest, tested.dataset, banded)),
        calibration=Calibration.fit(sum(counts, nothing), levels),
        fold_calibrations=calibrations,
        weights=dict(zip(blend.members, (sold / sold.sum() @ blend.mean_weights).tolist(), strict=True)),
    )
