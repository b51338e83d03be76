"""`rollups/`: totals by calendar week, month and so on, for the series and for each level.

N is series, M a level's nodes, and P the calendar periods that the horizon touches.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from rayforecast.forecasting.aggregates import floors
from rayforecast.forecasting.ensemble.sums import BAND, Sums, history_read
from rayforecast.forecasting.final import FinalForecasts, FinalShard, part_name, write_part
from rayforecast.job.columns import ACTUAL, PERIODS, REVENUE, level_name, quantile_column, rollup_folder
from rayforecast.job.planning import ROLLUP_MONTHS
from rayforecast.job.schema import Job
from rayforecast.models.forecast import Forecast
from rayforecast.panel.arrays import filled
from rayforecast.panel.grouping import Arrays, as_total, group_by, sum_known
from rayforecast.panel.panel import Covariate
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.hierarchy.rollup import Rollup

_PAST, _CERTAIN = "past", "certain"


@dataclass(frozen=True)
class CalendarPeriods:
    """A period of the forecast counts whole, in the calendar period that its date falls in."""

    first_days: np.ndarray
    steps: list[slice]
    """The horizon's steps in each."""
    passed: int
    """How many periods of the first are history."""

    @classmethod
    def of(cls, name: str, timeline: Timeline) -> CalendarPeriods:
        days = timeline.dates(np.arange(timeline.length + timeline.horizon))
        if months := ROLLUP_MONTHS[name]:
            month = days.astype("datetime64[M]")
            starts = (month - month.astype(int) % months).astype("datetime64[D]")
        else:
            starts = np.busday_offset(days, 0, "backward", weekmask="Mon")
        first_days, firsts = np.unique(starts[timeline.length :], return_index=True)
        bounds = [*firsts.tolist(), timeline.horizon]
        passed = int((starts[: timeline.length] == first_days[0]).sum())
        return cls(first_days, list(map(slice, bounds, bounds[1:])), passed)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """[N, P] from [N, passed + H]."""
        starts = [0, *(self.passed + each.start for each in self.steps[1:])]
        return np.add.reduceat(values, starts, axis=1, dtype=np.float64)

    def quantiles(self, sums: Sums, levels: list[float], published: np.ndarray) -> np.ndarray:
        """[N, P, Q], of the part that is still to come."""
        return np.stack([sums.quantiles(steps, levels, published) for steps in self.steps], axis=1)

    def table(self, job: Job, labels: dict[str, pa.Array], totals: Arrays, ahead: np.ndarray) -> pa.Table:
        count, lengths = len(ahead), np.array([each.stop - each.start for each in self.steps], np.int32)
        columns = {name: each.take(np.arange(count).repeat(len(lengths))) for name, each in labels.items()}
        columns[job.data.date] = pa.array(np.tile(self.first_days, count), pa.date32())
        columns |= {ACTUAL: _column(totals[ACTUAL]), PERIODS: np.tile(lengths, count)}
        columns["mean"] = _column(totals["mean"])
        for place, level in enumerate(job.quantiles):
            columns[quantile_column(level)] = _column(totals[ACTUAL] + ahead[..., place])
        return pa.table(columns | ({REVENUE: _column(totals[REVENUE])} if REVENUE in totals else {}))


def _column(values: np.ndarray) -> pa.Array:
    return pa.array(values.ravel(), pa.float64(), from_pandas=True)


def _prices(price: Covariate, periods: int) -> np.ndarray:
    """[N, periods], to the end of the horizon. A gap takes the last price before it, or else the first."""
    return filled(price.values, ~np.isnan(price.values))[price.index, -periods:]


def _totals(job: Job, shard: FinalShard, calendar: CalendarPeriods) -> Arrays:
    """By column, [N, P]."""
    panel, mean = shard.panel, shard.forecast.mean
    sold = np.nan_to_num(panel.recorded(slice(panel.timeline.length - calendar.passed, None)))
    units = np.hstack([sold, mean])
    totals = {ACTUAL: calendar.totals(np.hstack([sold, np.zeros_like(mean)])), "mean": calendar.totals(units)}
    if job.data.price:
        prices = _prices(panel.known[job.data.price], units.shape[1])
        totals[REVENUE] = calendar.totals(np.where(units > 0, units * prices, 0))
    return totals


def _level_sums(forecasts: FinalForecasts, scratch: Folder, name: str, columns: list[str]) -> Rollup:
    return Rollup(scratch / name / level_name(columns), columns, forecasts.dataset.shards)


def rollup_tables(
    forecasts: FinalForecasts, shard: FinalShard, sums: Sums, scratch: Folder
) -> dict[str, pa.Table]:
    """By folder of the run. The shard's part of each level is left in `scratch`."""
    job, series, tables = forecasts.job, shard.panel.series, {}
    keys = forecasts.key_columns(series, np.arange(len(series)))
    groupings = [group_by(series, columns) for columns in job.aggregates]
    for name in job.rollups:
        calendar = CalendarPeriods.of(name, shard.panel.timeline)
        totals = _totals(job, shard, calendar)
        ahead = calendar.quantiles(sums, job.quantiles, shard.forecast.quantiles)
        tables[rollup_folder(name)] = calendar.table(job, keys, totals, ahead)
        read = max(history_read(each.stop - each.start, sums.recent) for each in calendar.steps)
        for columns, groups in zip(job.aggregates, groupings, strict=True):
            own = {column: groups.sum(values) for column, values in totals.items()}
            own[_CERTAIN] = groups.sum(sums.certain)
            own[_PAST] = sum_known(sums.past[:, -read:], groups)
            _level_sums(forecasts, scratch, name, columns).write(shard.number, groups, own)
            least = groups.labels, floors.of_nodes(groups, ahead, job.quantiles)
            floors.write(scratch / name, level_name(columns), shard.number, least)
    return tables


def write_level_rollups(forecasts: FinalForecasts, scratch: Folder, run: Folder, workers: Workers) -> None:
    """Once the run has its series' rollups and its `aggregates/`."""
    cases = [(name, columns) for name in forecasts.job.rollups for columns in forecasts.job.aggregates]
    if cases:
        list(workers.tasks("Rolling up levels", partial(_write_level, forecasts, scratch, run), cases))


def _write_level(
    forecasts: FinalForecasts, scratch: Folder, run: Folder, case: tuple[str, list[str]]
) -> None:
    (name, columns), job, dataset = case, forecasts.job, forecasts.dataset
    level, stored = level_name(columns), _level_sums(forecasts, scratch, name, columns)
    labels, places = stored.places()
    totals = stored.add(places, np.ones(len(labels), bool))
    published = (run / "aggregates" / level).read_table(part_name(0))
    values = [published[each].to_numpy() for each in ("mean", *map(quantile_column, job.quantiles))]
    by_step = np.stack(values, axis=1).reshape(len(labels), job.horizon, -1)
    own = Forecast(by_step[..., 0], by_step[..., 1:])
    past, recent = as_total(totals.pop(_PAST)), dataset.timeline.frequency.recent
    certain = totals.pop(_CERTAIN)
    uncertain = Forecast(np.maximum(own.mean - certain, 0), own.quantiles - certain[..., None])
    sums = Sums(
        _banded(uncertain, job.quantiles),
        certain,
        past,
        recent,
        dataset.whole_numbers,
        forecasts.ensemble.sums,
    )
    calendar = CalendarPeriods.of(name, dataset.timeline)
    least = floors.joined(floors.read(scratch / name, level), columns, job.quantiles)[1]
    ahead = np.maximum(calendar.quantiles(sums, job.quantiles, own.quantiles), least)
    nodes = {column: published[column].take(job.horizon * np.arange(len(labels))) for column in columns}
    table = calendar.table(job, nodes, totals, np.maximum.accumulate(ahead, axis=2))
    write_part(run / rollup_folder(name, level), 0, table)


def _banded(forecast: Forecast, levels: list[float]) -> Forecast:
    """A level has only the job's quantiles. Its `BAND` is that of a normal that is as wide as they are."""
    scores, quantiles = ndtri(levels), forecast.quantiles
    if len(levels) > 1:
        low, high = sorted(np.argsort(np.abs(scores[:, None] - ndtri(BAND)), axis=0)[0])
        low, high = (low, high) if low < high else (0, -1)
        deviation = (quantiles[..., high] - quantiles[..., low]) / (scores[high] - scores[low])
    else:
        deviation = np.abs(quantiles[..., 0] - forecast.mean) / max(abs(scores[0]), 0.5)
    return Forecast(forecast.mean, forecast.mean[..., None] + deviation[..., None] * ndtri(BAND))
