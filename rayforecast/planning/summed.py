"""The tables that are made from sums of the forecast over periods: lead times, rollups and orders."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa

from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.forecasting.summing import shard_sums
from rayforecast.planning import lead_times, rollups
from rayforecast.planning.orders import table as orders
from rayforecast.planning.orders.stock import Stock
from rayforecast.platform.storage.folder import Folder


@dataclass(frozen=True)
class SummedTables:
    stock: Stock | None
    scratch: Folder
    """Where each shard leaves its part of the levels' rollups."""

    def of(
        self, forecasts: FinalForecasts, shard: FinalShard
    ) -> tuple[dict[str, pa.Table], orders.Undecided]:
        """By folder of the run."""
        job, tables, undecided = forecasts.job, {}, orders.Undecided()
        if not (job.lead_times or job.rollups or self.stock):
            return {}, undecided
        sums = shard_sums(forecasts, shard)
        if job.lead_times:
            tables[lead_times.FOLDER] = lead_times.lead_time_table(forecasts, shard, sums)
        if job.rollups:
            tables |= rollups.rollup_tables(forecasts, shard, sums, self.scratch)
        if self.stock:
            tables[orders.FOLDER], undecided = orders.order_table(forecasts, shard, sums, self.stock)
        return tables, undecided
