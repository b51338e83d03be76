"""`details/exceptions.parquet`: a row for each series or store that has a sign of trouble."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import match
from rayforecast.forecasting.evaluation.second_opinion import REASONS, Doubts
from rayforecast.forecasting.final import FinalForecasts, FinalShard
from rayforecast.job.columns import EXCEPTION_COLUMNS, EXCEPTIONS, beside_keys
from rayforecast.job.data import DataSpec
from rayforecast.panel.grouping import group_by
from rayforecast.planning.exceptions import signs
from rayforecast.planning.exceptions.signs import Lately, Signs
from rayforecast.planning.last_run import Earlier
from rayforecast.platform.storage.folder import Folder

SILENT = "silent_group"
KINDS = ("suspected_stock_out", "doubted", "ignored_history", "lasting_miss", "changed")
"""A series with several signs goes by the first of them, which tends to be the cause of the others."""
DOUBTED = KINDS.index("doubted")
LEAST_STAKE = 0.5
"""As a share of what an average series sells in a horizon."""
MOST_ROWS = 100_000


@dataclass(frozen=True)
class ExceptionList:
    """Of some shards. Keys are text until it is written."""

    keys: pa.Table
    rows: pa.Table
    groups: pa.Table
    """The stores, some of them more than once, and their summed `Lately` as [3, groups, W]."""
    sums: np.ndarray

    @classmethod
    def of(
        cls, forecasts: FinalForecasts, shard: FinalShard, doubts: Doubts, earlier: Earlier
    ) -> ExceptionList:
        panel, spec, timeline = shard.panel, forecasts.job.data, shard.panel.timeline
        lately, recent = Lately.of(panel), panel.sales[:, -earlier.past.shape[1] :]
        noise, replaced = lately.noise(timeline), forecasts.inference.replaced(shard.number)
        average = forecasts.dataset.average_sales
        found = [
            signs.stopped(lately, timeline, signs.SERIES_SURPRISE),
            _doubted(doubts, shard),
            signs.ignored(panel.sales[:, -replaced.shape[1] :], replaced, noise, timeline),
            signs.lasting_miss(lately, recent, earlier.past, average, timeline),
            signs.changed(shard.unadjusted, earlier.unadjusted, noise),
        ]
        stakes = np.stack([each.stake for each in found])
        shown = stakes > LEAST_STAKE * average
        shown[DOUBTED, doubts.rows] = True
        rows = np.flatnonzero(shown.any(axis=0))
        first = shown[:, rows].argmax(axis=0)
        since = np.stack([each.since for each in found])[first, rows]
        told = zip(rows.tolist(), first, shown[DOUBTED, rows] & (first != DOUBTED), strict=True)
        notes = [
            found[kind].note(row) + (f" {found[DOUBTED].note(row)}" if too else "") for row, kind, too in told
        ]
        table = _rows(
            np.array(KINDS)[first],
            (stakes * shown).max(axis=0)[rows],
            timeline.dates(timeline.length + since),
            notes,
        )
        groups = group_by(panel.series, _stores(spec))
        parts = lately.sold, lately.due, np.fmax(lately.year_ago, 0)
        sums = np.stack([groups.sum(each) for each in parts])
        return cls(panel.series.select(spec.keys).take(rows), table, groups.labels, sums)

    def __add__(self, other: ExceptionList) -> ExceptionList:
        keys, rows, groups = (
            pa.concat_tables([getattr(each, name) for each in (self, other)])
            for name in ("keys", "rows", "groups")
        )
        kept = _largest(rows) if len(rows) > 2 * MOST_ROWS else np.arange(len(rows))
        merged, sums = (
            group_by(groups, groups.column_names[:-1]),
            np.concatenate([self.sums, other.sums], axis=1),
        )
        return ExceptionList(
            keys.take(kept), rows.take(kept), merged.labels, np.stack([merged.sum(x) for x in sums])
        )

    def write(self, forecasts: FinalForecasts, run: Folder) -> dict[str, int]:
        """A silent store has one row, in place of its series'. Returns how many there are of each kind."""
        timeline, keys, rows = forecasts.dataset.timeline, self.keys, self.rows
        sold, due, year_ago = self.sums
        year_ago = np.where(year_ago.any(axis=1, keepdims=True), year_ago, np.nan)
        # A store of which most is declared shut or out of stock is not missed.
        trading = due > due.max(axis=1, keepdims=True) / 2
        found = signs.stopped(Lately(sold, trading, year_ago), timeline, signs.GROUP_SURPRISE)
        if len(silent := np.flatnonzero(found.stake)) and forecasts.dataset.series > len(self.groups):
            names, stores = _stores(forecasts.job.data), self.groups.take(silent)
            others = match(keys, stores, names) < 0 if names and len(keys) else np.zeros(len(keys), bool)
            keys = pa.concat_tables(
                [
                    keys.filter(others),
                    pa.table(
                        {
                            name: stores[name] if name in names else pa.nulls(len(silent), pa.string())
                            for name in keys.column_names
                        }
                    ),
                ]
            )
            since = timeline.dates(timeline.length + found.since[silent])
            own = _rows(
                np.full(len(silent), SILENT),
                found.stake[silent],
                since,
                list(map(found.note, silent.tolist())),
            )
            rows = pa.concat_tables([rows.filter(others), own])
        order = _largest(rows)
        named = beside_keys(
            dict(zip(EXCEPTION_COLUMNS, rows.take(order).columns, strict=True)), keys.column_names
        )
        run.write_table(EXCEPTIONS, pa.table(forecasts.key_columns(keys, order) | named), compression="zstd")
        return dict(Counter(rows.column(0).take(order).to_pylist()).most_common())


def _stores(spec: DataSpec) -> list[str]:
    """The keys that name a store or the like. With none, the whole chain is one group."""
    return [key for key in spec.keys if key in spec.group] or spec.keys[:-1][:1]


def _doubted(doubts: Doubts, shard: FinalShard) -> Signs:
    stake, reasons = np.zeros(len(shard.panel)), dict(zip(doubts.rows.tolist(), doubts.reasons, strict=True))
    stake[doubts.rows] = doubts.gap

    def note(row: int) -> str:
        return f"The forecast of {signs.units(shard.unadjusted[row].sum())} is {REASONS[reasons[row]]}."

    return Signs(stake, np.zeros(len(stake), int), note)


def _rows(kinds: np.ndarray, stakes: np.ndarray, since: np.ndarray, notes: list[str]) -> pa.Table:
    columns = [pa.array(kinds.tolist(), pa.string()), pa.array(stakes, pa.float64())]
    return pa.table([*columns, pa.array(since, pa.date32()), pa.array(notes, pa.string())], EXCEPTION_COLUMNS)


def _largest(rows: pa.Table) -> np.ndarray:
    return pc.array_sort_indices(rows["units_at_stake"], order="descending").to_numpy()[:MOST_ROWS]
