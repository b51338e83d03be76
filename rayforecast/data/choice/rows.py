"""The series and periods that the rows of a table choose. C is its rows, and N a shard's series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.panel.grouping import sum_rows

SINCE_EVER, FOR_EVER = -(2**30), 2**30
"""The first and the last period of a row whose dates are empty."""


class ChosenGroups(NamedTuple):
    """The rows that fill the same cells, such as `store` and `brand`, split the series into groups.

    Working by group keeps the cost at rows plus series, even if every row chooses every series.
    """

    rows: np.ndarray
    """Ascending. Only those that choose some series."""
    of_row: np.ndarray
    """The group that each of `rows` chooses."""
    of_series: np.ndarray
    """[N]: each series' group, or -1 if none of `rows` chooses it."""


@dataclass(frozen=True)
class Choices:
    chosen: pa.Table
    """C rows of the keys and attributes that the table has, as text or float64. Null means all."""
    first: np.ndarray
    last: np.ndarray
    """[C]: periods of the timeline, both included. They may lie before or beyond it."""

    def __len__(self) -> int:
        return len(self.first)

    @classmethod
    def joined(cls, parts: list[Choices]) -> Choices:
        """The rows of several tables, which may have different columns."""
        types = {field.name: field.type for part in parts for field in part.chosen.schema}
        columns = {
            name: pa.concat_arrays(
                [
                    part.chosen[name].combine_chunks()
                    if name in part.chosen.column_names
                    else pa.nulls(len(part), kind)
                    for part in parts
                ]
            )
            for name, kind in types.items()
        }
        periods = np.hstack([np.zeros((2, 0), int), *([part.first, part.last] for part in parts)])
        return cls(pa.table(columns), *periods)

    def match(self, series: pa.Table) -> ChoiceMatch:
        """`series` has the keys and attributes, as `Panel.series` has."""
        codes = [_codes(self.chosen[name], series[name]) for name in self.chosen.column_names]
        filled = np.array([np.asarray(column.is_valid()) for column in self.chosen.columns], bool)
        patterns, pattern = np.unique(filled.reshape(len(codes), len(self)).T, axis=0, return_inverse=True)
        groups = []
        for number, used in enumerate(patterns):
            rows = np.flatnonzero(pattern == number)
            own = [(of_rows[rows], of_series) for of_rows, of_series in (codes[i] for i in used.nonzero()[0])]
            groups.append(_groups(rows, own, len(series)))
        return ChoiceMatch(self, [each for each in groups if len(each.rows)], len(series))


def _codes(chosen: pa.ChunkedArray, series: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place among the distinct values of `chosen`, counted from 1; 0 if it is none of them."""
    values = chosen.drop_null().unique()
    of_rows, of_series = (
        pc.index_in(column.cast(values.type), values).fill_null(-1).to_numpy() + 1
        for column in (chosen, series)
    )
    return of_rows, of_series


def _groups(rows: np.ndarray, codes: list[tuple[np.ndarray, np.ndarray]], series: int) -> ChosenGroups:
    joint = np.zeros(len(rows) + series, np.int64)
    for pair in codes:
        both = np.concatenate(pair)
        joint = np.unique(joint * (int(both.max()) + 1) + both, return_inverse=True)[1]
    of_row, of_series = joint[: len(rows)], joint[len(rows) :]
    shared = np.intersect1d(of_row, of_series)
    places = np.full(joint.max() + 1, -1)
    places[shared] = np.arange(len(shared))
    found = places[of_row] >= 0
    return ChosenGroups(rows[found], places[of_row][found], places[of_series])


@dataclass(frozen=True)
class ChoiceMatch:
    """What the rows choose in one shard."""

    choices: Choices
    groups: list[ChosenGroups]
    size: int

    @property
    def matched(self) -> np.ndarray:
        """bool [C]: whether each row chooses any of these series."""
        found = np.zeros(len(self.choices), bool)
        for each in self.groups:
            found[each.rows] = True
        return found

    @property
    def named(self) -> np.ndarray:
        """bool [N]: whether any row chooses each series, whatever its dates."""
        found = np.zeros(self.size, bool)
        for each in self.groups:
            found |= each.of_series >= 0
        return found

    def totals(self, start: int, values: np.ndarray) -> np.ndarray:
        """float64 [C]: the sum of what each row chooses of `values`, which are [N, periods from `start`]."""
        first, stop = self._steps(start, values.shape[1])
        totals = np.zeros(len(self.choices))
        for each in self.groups:
            running = sum_rows(values, each.of_series + 1, each.of_row.max() + 2)[1:].cumsum(axis=1)
            running = np.pad(running, ((0, 0), (1, 0)))
            totals[each.rows] = running[each.of_row, stop[each.rows]] - running[each.of_row, first[each.rows]]
        return np.where(first < stop, totals, 0)

    def _steps(self, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        return np.clip(self.choices.first - start, 0, count), np.clip(self.choices.last + 1 - start, 0, count)

    def latest(self, start: int, count: int, among: np.ndarray | None = None) -> np.ndarray:
        """int32 [N, count]: for the periods from `start` on, the last row that chooses each, or -1.

        `among`, bool [C], leaves the other rows out, such as those with an empty value.
        """
        first, stop = self._steps(start, count)
        counted = (first < stop) if among is None else (first < stop) & among
        latest = np.full((self.size, count), -1, np.int32)
        for each in self.groups:
            rows, groups = each.rows[counted[each.rows]], each.of_row[counted[each.rows]]
            if not len(rows):
                continue
            # The spare last row is for the series in no group.
            by_group = np.full((each.of_row.max() + 2, count), -1, np.int32)
            for row, group, begin, end in np.column_stack([rows, groups, first[rows], stop[rows]]).tolist():
                by_group[group, begin:end] = row
            np.maximum(latest, by_group[each.of_series], out=latest)
        return latest
