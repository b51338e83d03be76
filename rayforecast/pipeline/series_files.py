"""Writes the tables that have rows for series, with one task for each file of the forecasts."""

from __future__ import annotations

from collections import defaultdict
from functools import partial, reduce

import pyarrow as pa

from rayforecast.forecasting.final import FinalForecasts, FinalShard, file_parts, write_part
from rayforecast.outputs.publishing import doubts
from rayforecast.outputs.publishing.doubts import SecondOpinion
from rayforecast.planning import drivers, history
from rayforecast.planning.drivers import Drivers
from rayforecast.planning.orders.table import Undecided
from rayforecast.planning.overrides.levels import OverriddenLevels
from rayforecast.planning.summed import SummedTables
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder

_OPTIONS = {history.FOLDER: {"row_group_size": history.GROUP_ROWS, "use_dictionary": True}}


def write_series_files(
    forecasts: FinalForecasts,
    explained: Drivers | None,
    moved: OverriddenLevels | None,
    summed: SummedTables,
    run: Folder,
    workers: Workers,
) -> tuple[SecondOpinion, Undecided]:
    work = partial(_write_part, forecasts, explained, moved, summed, run)
    opinions, undecided = zip(
        *workers.tasks("Writing forecasts", work, file_parts(forecasts.dataset)), strict=True
    )
    run.write_json(history.DATES, history.history_dates(forecasts.dataset.timeline))
    return reduce(SecondOpinion.joined, opinions), sum(undecided, Undecided())


def _tables(forecasts: FinalForecasts, explained: Drivers | None, shard: FinalShard) -> dict[str, pa.Table]:
    job, tables = forecasts.job, forecasts.tables(shard)
    tables[history.FOLDER] = history.history_table(shard.panel, job.data, shard.forecast.mean)
    if explained:
        tables[drivers.FOLDER] = explained.table(forecasts, shard)
    return tables


def _write_part(
    forecasts: FinalForecasts,
    explained: Drivers | None,
    moved: OverriddenLevels | None,
    summed: SummedTables,
    run: Folder,
    part: tuple[int, range],
) -> tuple[SecondOpinion, Undecided]:
    opinion, undecided, tables = SecondOpinion(), Undecided(), defaultdict(list)
    for shard in map(forecasts.shard, part[1]):
        of_sums, empty = summed.of(forecasts, shard)
        undecided += empty
        for folder, table in (_tables(forecasts, explained, shard) | of_sums).items():
            tables[folder].append(table)
        forecasts.levels.note_series(
            forecasts.job, shard.number, shard.panel.series, shard.forecast.quantiles
        )
        if moved:
            moved.note(shard)
        found, in_doubt = doubts.ask_second_opinion(forecasts, shard)
        if found.series:
            opinion = opinion.joined(found)
            tables[doubts.FOLDER].append(in_doubt)
    for folder, pieces in tables.items():
        write_part(run / folder, part[0], pa.concat_tables(pieces), **_OPTIONS.get(folder, {}))
    return opinion, undecided
