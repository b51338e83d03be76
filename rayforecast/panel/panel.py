"""A shard of series as dense arrays. N is series, T periods of history, H the horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from rayforecast.panel.estimates import Estimates
from rayforecast.panel.timeline import Timeline

LIKE = "\x1flike"
"""With `data.assortment`, a text column of `Panel.series`: the value of the last key that a series should
learn from, or null. The control character keeps the name apart from users' columns."""


@dataclass(frozen=True)
class Covariate:
    """A column that varies in time, stored once for each of its U distinct rows (a calendar has one)."""

    values: np.ndarray
    """float32 [U, periods]; NaN where missing. For a label column, positions in `labels`."""
    index: np.ndarray
    """int32 [N]: each series' row of `values`."""
    labels: tuple[str, ...] | None = None

    def by_series(self, rows: np.ndarray) -> np.ndarray:
        """[N, ...] from [U, ...]. It is `rows` itself where each series has its own, in order."""
        own = len(rows) == len(self.index) and (self.index == np.arange(len(rows))).all()
        return rows if own else rows[self.index]

    def until(self, end: int) -> Covariate:
        return replace(self, values=self.values[:, :end])

    def take(self, rows: np.ndarray) -> Covariate:
        used, index = np.unique(self.index[rows], return_inverse=True)
        return replace(self, values=self.values[used], index=index.astype(np.int32))


@dataclass(frozen=True)
class Succession:
    """The items that have changed their code, by `data.assortment.replaces`. R is their series."""

    carrier: np.ndarray
    """int32 [N]: the row that has each series' history. For most series, that is their own."""
    rows: np.ndarray
    sold: np.ndarray
    """[R, T]: what `rows` sold under their own codes."""

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """[N, ...]: with the values of each item's codes summed in its carrier's row, and 0 in the others."""
        gathered = values.copy()
        gathered[self.rows] = 0
        np.add.at(gathered, self.carrier[self.rows], values[self.rows])
        return gathered


def first_codes(before: np.ndarray) -> np.ndarray:
    """From the row that each row replaces, or -1, the oldest row of its line. Of a circle, any row of it."""
    first = np.where(before < 0, np.arange(len(before)), before)
    for _ in range(len(before).bit_length()):
        first = first[first]
    return first


@dataclass(frozen=True)
class Panel:
    """Series are in order of group, product tree and keys, so that related ones are neighbours."""

    timeline: Timeline
    series: pa.Table
    """N rows: the keys as text, and the attributes as text or float64 (null where missing)."""
    sales: np.ndarray
    """float32 [N, T], never negative; NaN wherever sales say nothing of demand.

    That is before a series starts, and where a period is unknown, closed, not listed, out of stock or
    excluded.
    """
    known: dict[str, Covariate] = field(default_factory=dict)
    """T + H periods each."""
    observed: dict[str, Covariate] = field(default_factory=dict)
    """T periods each; `data.observed` and `data.events` alike."""
    open: Covariate | None = None
    """T + H periods, 1 or 0, from `data.open`. None: always open."""
    listed: Covariate | None = None
    """T + H periods, 1 or 0, from `data.assortment`. None: always on sale."""
    stocked_out: np.ndarray | None = None
    """float32 [N, T]: what was sold in each out-of-stock period, a lower bound on demand; NaN elsewhere."""
    lift: np.ndarray | None = None
    """[N, T + H], once effects are fitted: what the known columns multiply sales by, for models that cannot
    read them. It is still in `sales`."""
    excluded: np.ndarray | None = None
    """float32 [N, T]: what was sold in each period of `data.exclude`, to be shown only; NaN elsewhere."""
    succession: Succession | None = None
    """Only a whole shard at the cutoff has it."""
    estimates: Estimates | None = None
    """Likewise, while the effects of a large job are fitted."""

    def __len__(self) -> int:
        return len(self.sales)

    def estimate(self, name: str, learn: Callable[[], np.ndarray]) -> np.ndarray:
        """[N, ...]: what `learn` gives, or gave in an earlier run."""
        return self.estimates.of(name, learn) if self.estimates else learn()

    @property
    def has_availability(self) -> bool:
        """Whether the job declares closures, stock-outs, exclusions or an assortment."""
        return bool(self.open or self.listed) or self.stocked_out is not None or self.excluded is not None

    def by_code(self) -> Panel:
        """With each sale under the code that it had then, as earlier runs forecast it."""
        if self.succession is None:
            return self
        sales = self.sales.copy()
        sales[self.succession.rows] = self.succession.sold
        return replace(self, sales=sales, succession=None)

    def recorded(self, periods: slice | np.ndarray) -> np.ndarray:
        """What was sold in those periods of the history, even where that says nothing of demand."""
        sales = self.sales[:, periods]
        for aside in (self.stocked_out, self.excluded):
            sales = sales if aside is None else np.where(np.isnan(sales), aside[:, periods], sales)
        return sales

    def recorded_year_ago(self) -> np.ndarray:
        """[N, H]: what was sold a year before each period of the horizon; NaN outside the history."""
        end = self.timeline.length
        periods = end - self.timeline.year + np.arange(self.timeline.horizon)
        inside = (periods >= 0) & (periods < end)
        return np.where(inside, self.recorded(periods * inside), np.float32(np.nan))

    def sellable(self, periods: slice = slice(None)) -> np.ndarray:
        """bool [N, T + H], or those `periods` of it: open and listed."""
        width = len(range(self.timeline.length + self.timeline.horizon)[periods])
        allowed = np.ones((len(self), width), bool)
        for flags in (self.open, self.listed):
            if flags is not None:
                allowed &= (flags.values[:, periods] > 0)[flags.index]
        return allowed

    def until(self, origin: int) -> Panel:
        """Only what existed when `origin` periods had passed. A series yet to start is all NaN."""
        end = origin + self.timeline.horizon
        return replace(
            self,
            timeline=self.timeline.until(origin),
            sales=self.sales[:, :origin],
            known={name: column.until(end) for name, column in self.known.items()},
            observed={name: column.until(origin) for name, column in self.observed.items()},
            open=self.open and self.open.until(end),
            listed=self.listed and self.listed.until(end),
            stocked_out=None if self.stocked_out is None else self.stocked_out[:, :origin],
            lift=None if self.lift is None else self.lift[:, :end],
            excluded=None if self.excluded is None else self.excluded[:, :origin],
            succession=self.succession if origin == self.timeline.length else None,
            estimates=None,
        )

    def take(self, rows: np.ndarray) -> Panel:
        return replace(
            self,
            series=self.series.take(rows),
            sales=self.sales[rows],
            known={name: column.take(rows) for name, column in self.known.items()},
            observed={name: column.take(rows) for name, column in self.observed.items()},
            open=self.open and self.open.take(rows),
            listed=self.listed and self.listed.take(rows),
            stocked_out=None if self.stocked_out is None else self.stocked_out[rows],
            lift=None if self.lift is None else self.lift[rows],
            excluded=None if self.excluded is None else self.excluded[rows],
            succession=None,
            estimates=None,
        )
