"""Errors summed by group and lag, on the same rows for every forecast. N is series, and S scored steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from rayforecast.data.ingest.codes import groups
from rayforecast.forecasting.evaluation.metrics import as_sold
from rayforecast.job.compare import FORECAST, PUBLISHED
from rayforecast.panel.panel import Panel

AVERAGED_WEEKS = 4
COUNTS = ("rows", "left_out", "banded", "covered")
_SHARED = (*COUNTS, "actual")
"""Then come `predicted` and `error` for each forecast in turn."""
SCORE_TYPES = {FORECAST: pa.string(), "rows": pa.int64()}
SCORE_TYPES |= dict.fromkeys(("actual", "wape", "bias", "coverage"), pa.float64()) | {"left_out": pa.int64()}
"""The columns that `ratios` gives."""
_MERGE_ROWS = 500_000
Grouping = tuple[str, ...]


def moving_average(panel: Panel, origin: int) -> np.ndarray:
    """[N]: the mean of the known sales in the four weeks, or four longer periods, before `origin`; else 0."""
    recent = panel.sales[:, max(origin - AVERAGED_WEEKS * panel.timeline.frequency.week, 0) : origin]
    return np.nansum(recent, axis=1, dtype=np.float64) / np.maximum((~np.isnan(recent)).sum(axis=1), 1)


def within_band(actual: np.ndarray, quantiles: np.ndarray, whole_numbers: bool) -> np.ndarray | None:
    """bool [N, S]: whether sales lay from the lowest quantile to the highest. None if there is only one."""
    if quantiles.shape[-1] < 2:
        return None
    low, high = (as_sold(quantiles[..., edge], whole_numbers) for edge in (0, -1))
    return (low <= actual) & (actual <= high)


class ShardTally:
    """`lags` is the greatest lag to keep apart; with 0 they are pooled."""

    def __init__(self, series: pa.Table, groupings: Sequence[Grouping], forecasts: int, lags: int) -> None:
        self.labels: dict[Grouping, list[pa.ChunkedArray]] = {}
        self.sizes, self.lags, blocks = [], lags, []
        for columns in groupings:
            group, firsts = groups(series, columns)
            self.labels[columns] = [series[name].take(firsts) for name in columns]
            self.sizes.append(len(firsts))
            blocks.append(sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))))
        self.members = sparse.vstack(blocks, format="csc")
        self.sums = np.zeros((sum(self.sizes), max(lags, 1), len(_SHARED) + 2 * forecasts))

    def add(
        self,
        series: np.ndarray,
        steps: np.ndarray,
        actual: np.ndarray,
        means: list[np.ndarray],
        covered: np.ndarray | None,
    ) -> None:
        """`means` are [N, S] each, the published one first. A row that any of them lacks counts for none."""
        scored = np.logical_and.reduce([~np.isnan(each) for each in (actual, *means)])
        actual, none = np.where(scored, actual.astype(np.float64), 0), np.zeros_like(scored)
        terms = [scored, ~scored & ~np.isnan(means[0])]
        terms += [none, none, actual] if covered is None else [scored, scored & covered, actual]
        for mean in means:
            terms += [predicted := np.where(scored, mean, 0), np.abs(predicted - actual)]
        members = self.members[:, series]
        for place, term in enumerate(terms):
            if self.lags:
                self.sums[:, steps, place] += members @ term.astype(np.float64, copy=False)
            else:
                self.sums[:, 0, place] += members @ term.sum(axis=1, dtype=np.float64)

    def tables(self) -> dict[Grouping, pa.Table]:
        """The labels, the lag and the sums. Columns are named by their places, so no label can clash."""
        found, parts = {}, np.split(self.sums, np.cumsum(self.sizes)[:-1])
        for (columns, labels), sums in zip(self.labels.items(), parts, strict=True):
            group, step = np.nonzero(sums[..., 0] + sums[..., 1])
            lag = pa.array(step + 1 if self.lags else step, pa.int32())
            arrays = [*(label.take(group) for label in labels), lag, *sums[group, step].T]
            found[columns] = pa.table(arrays, names=[str(place) for place in range(len(arrays))])
        return found


class GroupSums:
    """One grouping's tables from `ShardTally`, added up as they come."""

    def __init__(self, columns: Grouping) -> None:
        self.columns, self._tables = columns, list[pa.Table]()

    def add(self, table: pa.Table) -> None:
        self._tables.append(table)
        if sum(map(len, self._tables[1:])) > max(len(self._tables[0]), _MERGE_ROWS):
            self._tables = [self._merged()]

    def _merged(self) -> pa.Table:
        table = pa.concat_tables(self._tables)
        keys, sums = np.split(np.array(table.column_names), [len(self.columns) + 1])
        merged = table.group_by(keys.tolist(), use_threads=False).aggregate([(name, "sum") for name in sums])
        return merged.select([*keys, *(f"{name}_sum" for name in sums)]).rename_columns(table.column_names)

    def finish(self, forecasts: list[str]) -> ErrorSums:
        table, width = self._merged(), len(self.columns)
        table = table.sort_by([(name, "ascending") for name in table.column_names[: width + 1]])
        sums = np.column_stack([column.to_numpy() for column in table.columns[width + 1 :]])
        rows, names = np.arange(len(table)).repeat(len(forecasts)), np.tile(forecasts, len(table))
        shared = {name: sums[rows, place] for place, name in enumerate(_SHARED)}
        for name in ("banded", "covered"):
            shared[name] *= names == PUBLISHED
        predicted, error = sums[:, len(_SHARED) :].reshape(-1, 2).T
        columns = {
            "lag": table.column(width).take(rows),
            FORECAST: pa.array(names, pa.string()),
            **{name: shared[name].astype(np.int64) for name in COUNTS},
            **{"actual": shared["actual"], "predicted": predicted, "error": error},
        }
        return ErrorSums([column.take(rows) for column in table.columns[:width]], pa.table(columns))


@dataclass(frozen=True)
class ErrorSums:
    """A row for each group, lag and forecast. Rows add up, so any of them can be pooled."""

    labels: list[pa.ChunkedArray]
    sums: pa.Table


def ratios(sums: pa.Table) -> dict[str, pa.Array]:
    """The scores of each row of sums. One that is undefined, such as `wape` where nothing sold, is null."""

    def share(top: pa.ChunkedArray, bottom: str) -> pa.Array:
        whole = sums[bottom].cast(pa.float64())
        return pc.divide(top.cast(pa.float64()), pc.if_else(pc.greater(whole, 0), whole, None))

    return {
        **{name: sums[name] for name in (FORECAST, "rows", "actual")},
        "wape": share(sums["error"], "actual"),
        "bias": share(pc.subtract(sums["predicted"], sums["actual"]), "actual"),
        "coverage": share(sums["covered"], "banded"),
        "left_out": sums["left_out"],
    }
