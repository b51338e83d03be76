"""From periods to the occurrences of their classes, and back. J is occurrences and C classes."""

from __future__ import annotations

import numpy as np


class Occurrences:
    """The latest occurrences of each class, among the first `end` periods."""

    def __init__(self, classes: np.ndarray, index: np.ndarray | None, end: int, most: int) -> None:
        """`classes` is int [U, periods]. `index` [N] is each series' row of it; None if U is 1."""
        self.classes, self.index, self.count = classes, index, int(classes.max(initial=0)) + 1
        rows, ages = np.nonzero(classes[:, :end][:, ::-1] >= 0)
        periods = end - 1 - ages
        keys = rows * self.count + classes[rows, periods]
        order = np.argsort(keys, kind="stable")
        keys, periods = keys[order], periods[order]
        ranks = np.arange(len(keys)) - np.searchsorted(keys, keys)
        keys, periods, ranks = (each[ranks < most] for each in (keys, periods, ranks))
        self.periods = np.full((len(classes), ranks.max(initial=0) + 1, self.count), -1, np.int32)
        self.periods[keys // self.count, ranks, keys % self.count] = periods

    def gather(self, values: np.ndarray) -> np.ndarray:
        """[N, J, C] from [N, end]; zero where a class has fewer occurrences."""
        if self.index is None:
            return values.take(self.periods[0], axis=1) * (self.periods[0] >= 0)
        periods = self.periods[self.index]
        found = np.take_along_axis(values, periods.reshape(len(values), -1), axis=1)
        return found.reshape(periods.shape) * (periods >= 0)

    def spread(self, effects: np.ndarray, otherwise: float = 1) -> np.ndarray:
        """[N, periods] from each class's effect [N, C], and `otherwise` for periods of no class."""
        padded = np.pad(effects, ((0, 0), (0, 1)), constant_values=otherwise)
        if self.index is None:
            return padded.take(self.classes[0], axis=1)
        return np.take_along_axis(padded, self.classes[self.index], axis=1)
