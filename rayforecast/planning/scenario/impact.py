"""What a scenario gains and loses, in units and revenue. R is the series that move, and H the horizon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.job.columns import BASELINE
from rayforecast.panel.dataset import Dataset
from rayforecast.planning.scenario.moves import Moves

MOVERS = 10
FAR_ABOVE = 1.2
"""Times the record. A record is the luckiest period of all, so an expected value should seldom reach it."""


@dataclass(frozen=True)
class Impact:
    """Of some series. Impacts add up."""

    sums: np.ndarray
    """[4, 3, H]: the baseline, its change and the change in revenue, over the cells whose plan changes, the
    later cells of their series, all cells of those series, and all cells."""
    changed_steps: np.ndarray
    moved: int
    unpriced: int
    """The series that move in a period without a price."""
    movers: list[dict[str, Any]]

    @classmethod
    def unmoved(cls, baseline: np.ndarray) -> Impact:
        """From the means [series, H] of all series, whether or not they move."""
        sums = np.zeros((4, 3, baseline.shape[1]))
        sums[-1, 0] = baseline.sum(axis=0, dtype=np.float64)
        return cls(sums, np.zeros(baseline.shape[1], bool), 0, 0, [])

    @classmethod
    def of(cls, moves: Moves, baseline: np.ndarray, mean: np.ndarray, keys: pa.Table) -> Impact:
        """From the means [R, H] and the keys of `moves.rows`."""
        baseline, mean, changed = baseline.astype(np.float64), mean.astype(np.float64), moves.changed
        cells = np.stack([baseline, mean - baseline, mean * moves.prices[1] - baseline * moves.prices[0]])
        later = np.logical_or.accumulate(changed, axis=1) & ~changed
        masks = changed, later, changed.any(axis=1, keepdims=True), np.array([0, 1, 1])[:, None, None]
        by_series, moved = cells.sum(axis=2).T, mean != baseline
        movers = [
            {"keys": {key: str(keys[key][row].as_py()) for key in keys.column_names}, "sums": by_series[row]}
            for row in np.argsort(-np.abs(by_series[:, 1]), kind="stable")[:MOVERS].tolist()
            if by_series[row, 1]
        ]
        unpriced = (moved & (moves.prices == 0).any(axis=0)).any(axis=1)
        sums = np.stack([(cells * mask).sum(axis=1) for mask in masks])
        return cls(sums, changed.max(axis=0), int(moved.any(axis=1).sum()), int(unpriced.sum()), movers)

    def __add__(self, other: Impact) -> Impact:
        movers = sorted([*self.movers, *other.movers], key=lambda each: -abs(each["sums"][1]))[:MOVERS]
        counts = self.moved + other.moved, self.unpriced + other.unpriced
        return Impact(self.sums + other.sums, self.changed_steps | other.changed_steps, *counts, movers)

    def summary(self, dataset: Dataset, priced: bool) -> dict[str, Any]:
        """The net over the horizon, and its parts. Revenue needs `data.price`."""

        def figures(sums: np.ndarray) -> dict[str, float]:
            baseline, change, revenue = sums.reshape(3, -1).sum(axis=1).tolist()
            return {BASELINE: baseline, "mean": baseline + change} | (
                {"revenue_change": revenue} if priced else {}
            )

        changed, later, _, total = self.sums
        rest, steps = total - changed - later, self.changed_steps
        begun = np.logical_or.accumulate(steps)
        parts = {
            "changed_rows": changed,
            "other_series": rest * steps,
            "later_periods": later + rest * (begun & ~steps),
            "earlier_periods": rest * ~begun,
            "changed_dates": total * steps,
        }
        return figures(total) | {
            "moved": self.moved,
            "changed_dates": dataset.timeline.future()[steps].astype(str).tolist(),
            "impact": {name: figures(sums) for name, sums in parts.items()},
            "movers": [{"keys": each["keys"], **figures(each["sums"])} for each in self.movers],
        }

    def record_warnings(self, dataset: Dataset, history: np.ndarray) -> list[str]:
        """Of a period that is lifted far above any before. `history` [T] is the changed series' total.

        One category seldom breaks the record of a whole chain, so those series are judged by their own too.
        """
        timeline, (_, _, own, total) = dataset.timeline, self.sums
        for whose, sums, past in (("all", total, dataset.period_sales), ("the changed", own, history)):
            ahead, record = (sums[0] + sums[1]) * (sums[1] > 0), np.max(past)
            if ahead.max() > FAR_ABOVE * record > 0:
                when = timeline.dates(np.array([timeline.length + ahead.argmax(), np.argmax(past)]))
                return [
                    f"The total of {whose} series is {ahead.max():,.0f} on {when[0]}, which is "
                    f"{ahead.max() / record:.1f} times its record of {record:,.0f} on {when[1]}. The history "
                    "has nothing like this plan, so the gain may be overstated."
                ]
        return []
