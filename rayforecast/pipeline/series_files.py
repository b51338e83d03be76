"""Writes the tables that have rows for series, with one task for each file of the forecasts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import pyarrow as pa

from rayforecast.forecasting.evaluation.second_opinion import second_opinion
from rayforecast.forecasting.final import FinalForecasts, FinalShard, file_parts, write_part
from rayforecast.outputs.publishing import doubts
from rayforecast.outputs.publishing.doubts import SecondOpinion
from rayforecast.planning import drivers, history
from rayforecast.planning.drivers import Drivers
from rayforecast.planning.exceptions.table import ExceptionList
from rayforecast.planning.last_run import LastRun
from rayforecast.planning.orders.table import Undecided
from rayforecast.planning.overrides.levels import OverriddenLevels
from rayforecast.planning.summed import SummedTables
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder

_OPTIONS = {history.FOLDER: {"row_group_size": history.GROUP_ROWS, "use_dictionary": True}}


@dataclass(frozen=True)
class Noticed:
    """What the writing of some shards found."""

    opinion: SecondOpinion
    undecided: Undecided
    exceptions: ExceptionList

    def __add__(self, other: Noticed) -> Noticed:
        opinion = self.opinion.joined(other.opinion)
        return Noticed(opinion, self.undecided + other.undecided, self.exceptions + other.exceptions)


@dataclass(frozen=True)
class SeriesFiles:
    forecasts: FinalForecasts
    explained: Drivers | None
    moved: OverriddenLevels | None
    summed: SummedTables
    last_run: LastRun

    def write(self, run: Folder, workers: Workers) -> Noticed:
        dataset = self.forecasts.dataset
        run.write_json(history.DATES, history.history_dates(dataset.timeline))
        return reduce(
            add, workers.tasks("Writing forecasts", partial(self._write_part, run), file_parts(dataset))
        )

    def _write_part(self, run: Folder, part: tuple[int, range]) -> Noticed:
        made = [self._tables(self.forecasts.shard(shard)) for shard in part[1]]
        for folder in dict.fromkeys(folder for tables, _ in made for folder in tables):
            whole = pa.concat_tables(tables[folder] for tables, _ in made if folder in tables)
            write_part(run / folder, part[0], whole, **_OPTIONS.get(folder, {}))
        return reduce(add, (noticed for _, noticed in made))

    def _tables(self, shard: FinalShard) -> tuple[dict[str, pa.Table], Noticed]:
        """By folder of the run."""
        forecasts, panel, job = self.forecasts, shard.panel, self.forecasts.job
        (of_sums, undecided), earlier = (
            self.summed.of(forecasts, shard),
            self.last_run.of(shard.number, panel),
        )
        tables = forecasts.tables(shard) | of_sums
        tables[history.FOLDER] = history.history_table(
            panel, job.data, shard.forecast.mean, earlier.past, earlier.mean
        )
        if self.explained:
            tables[drivers.FOLDER] = self.explained.table(forecasts, shard)
        forecasts.levels.note_series(job, shard.number, panel.series, shard.forecast.quantiles)
        if self.moved:
            self.moved.note(shard)
        doubted = second_opinion(panel, shard.unadjusted, forecasts.dataset.average_sales)
        opinion, in_doubt = doubts.describe_doubts(forecasts, shard, doubted)
        if opinion.series:
            tables[doubts.FOLDER] = in_doubt
        return tables, Noticed(opinion, undecided, ExceptionList.of(forecasts, shard, doubted, earlier))
