"""A panel together with what ties its series to others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rayforecast.panel.blocks import Subsets
from rayforecast.panel.panel import Covariate, Panel


@dataclass(frozen=True)
class LinkedPanel:
    """All that a model is given."""

    panel: Panel
    total: Covariate
    """The sales of each series' group."""
    usual: dict[str, Covariate] = field(default_factory=dict)
    """For each numeric `known` column, its mean over each series' group."""
    parents: tuple[Covariate, ...] = ()
    """The sales of each series' categories, coarse to fine, then of its brand; NaN where it has none."""
    subsets: Subsets | None = None
    map_cells: int = 0
    """When the rows are the cells of maps, how many make one map."""
    shard: int = 0
    removed: dict[str, np.ndarray] = field(default_factory=dict)
    """[N, H] for each effect that was taken out of the sales: what it will multiply the forecast by."""
    price: Covariate | None = None
    """`data.price`, once its effect is out of the sales. A network may read only its neighbours' ahead."""
    expected: np.ndarray | None = None
    """For a model that corrects a baseline: its outlooks, as in `panel/expected.py`."""
    taken_from: tuple[LinkedPanel, np.ndarray] | None = None
    """After `take`: the whole shard, which has the neighbours, and these rows' numbers in it."""

    @classmethod
    def alone(cls, panel: Panel) -> LinkedPanel:
        """Each series as a group of its own."""
        return cls(panel, Covariate(panel.sales, np.arange(len(panel), dtype=np.int32)))

    def blocks(self) -> np.ndarray:
        """int [blocks, size]: the rows that a network sees together, padded with -1."""
        if self.subsets is not None:
            return self.subsets.blocks
        return np.arange(len(self.panel)).reshape(-1, self.map_cells or 1)

    def take(self, rows: np.ndarray) -> LinkedPanel:
        """Some of the series, without subsets."""
        usual = {name: column.take(rows) for name, column in self.usual.items()}
        parents = tuple(parent.take(rows) for parent in self.parents)
        removed = {name: ahead[rows] for name, ahead in self.removed.items()}
        panel, total = self.panel.take(rows), self.total.take(rows)
        whole, numbers = self.taken_from or (self, np.arange(len(self.panel)))
        taken = LinkedPanel(panel, total, usual, parents, shard=self.shard, removed=removed)
        return replace(taken, price=self.price and self.price.take(rows), taken_from=(whole, numbers[rows]))

    def until(self, origin: int) -> LinkedPanel:
        """Only what existed when `origin` periods had passed."""
        subsets = self.subsets
        if subsets is not None:
            past = subsets.ends <= origin
            subsets = replace(subsets, ends=subsets.ends[past], labels=subsets.labels[past])
        expected = self.expected
        if expected is not None:
            expected = expected[:, : max(expected.shape[1] - (self.panel.timeline.length - origin), 0)]
        end = origin + self.panel.timeline.horizon
        return replace(
            self,
            panel=self.panel.until(origin),
            total=self.total.until(origin),
            usual={name: column.until(end) for name, column in self.usual.items()},
            parents=tuple(parent.until(origin) for parent in self.parents),
            subsets=subsets,
            expected=expected,
            price=self.price and self.price.until(end),
        )
