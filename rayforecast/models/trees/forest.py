"""A booster's raw scores for many rows at once, equal to LightGBM's own and several times as quick.

LightGBM walks each row down each tree, and the processor mispredicts half of the turns. Here every split of a
tree is applied to a block of rows in turn, which has no branches and so takes many rows in one instruction.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import lightgbm
import numpy as np

from rayforecast.panel.compiled import compiled

MOST_LEAVES = 255
"""All splits are applied to all rows, which stops paying in larger trees."""
_BLOCK = 128
_CATEGORICAL, _DEFAULT_LEFT, _ZERO_IS_MISSING, _NAN_IS_MISSING = 1, 2, 4, 8
"""The bits of LightGBM's `decision_type`."""


class _Splits(NamedTuple):
    """Of all trees in a row. A split comes before its children, and leaf i of a tree is the child ~i."""

    feature: np.ndarray
    threshold: np.ndarray
    nan_left: np.ndarray
    left: np.ndarray
    right: np.ndarray
    first: np.ndarray
    """[trees + 1]: where each tree's splits begin. A tree has one more leaf than splits."""
    leaves: np.ndarray


class Forest:
    def __init__(self, text: str) -> None:
        """`text` is a booster in LightGBM's own format."""
        self._booster, self._splits = lightgbm.Booster(model_str=text), _read_splits(text)

    def scores(self, features: np.ndarray, many: bool = False) -> np.ndarray:
        """[rows], from float32 [rows, features]. `many`: enough rows are coming to repay a compiled loop."""
        if not many or self._splits is None or features.shape[1] != self._booster.num_feature():
            return np.asarray(self._booster.predict(features, raw_score=True, num_threads=1))
        return compiled(_scores)(np.ascontiguousarray(features, np.float32), *self._splits)


def _read_splits(text: str) -> _Splits | None:
    """None if a tree is too large, or splits by a set of labels."""

    def field(name: str, kind: type = np.int32) -> np.ndarray:
        return np.array(" ".join(re.findall(rf"^{name}=(.*)$", text, re.MULTILINE)).split(), kind)

    leaves, kinds, exact = field("num_leaves"), field("decision_type"), field("threshold", np.float64)
    if leaves.max(initial=0) > MOST_LEAVES or (kinds & (_CATEGORICAL | _ZERO_IS_MISSING)).any():
        return None
    nearest = exact.clip(np.finfo(np.float32).min, np.finfo(np.float32).max).astype(np.float32)
    below = np.where(nearest > exact, np.nextafter(nearest, np.finfo(np.float32).min), nearest)
    # A feature that had no gaps in training reads one as 0.
    nan_left = np.where(kinds & _NAN_IS_MISSING, kinds & _DEFAULT_LEFT > 0, exact >= 0)
    children, first = (field("left_child"), field("right_child")), np.cumsum([0, *(leaves - 1)])
    threshold = np.where(np.isinf(exact), exact, below).astype(np.float32)
    return _Splits(
        field("split_feature"), threshold, nan_left, *children, first, field("leaf_value", np.float64)
    )


def _scores(
    features: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    nan_left: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    first: np.ndarray,
    leaves: np.ndarray,
) -> np.ndarray:
    count, width = features.shape
    scores, block, at = np.zeros(count), np.zeros((width, _BLOCK), np.float32), np.empty(_BLOCK, np.int32)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for row in range(size):
            for column in range(width):
                block[column, row] = features[start + row, column]
        for tree in range(len(first) - 1):
            at[:] = 0 if first[tree + 1] > first[tree] else ~0
            for split in range(first[tree], first[tree + 1]):
                values, limit, here = block[feature[split]], threshold[split], np.int32(split - first[tree])
                low, high = left[split], right[split]
                # Any comparison with NaN is false.
                if nan_left[split]:
                    for row in range(len(at)):
                        child = high if values[row] > limit else low
                        at[row] = child if at[row] == here else at[row]
                else:
                    for row in range(len(at)):
                        child = low if values[row] <= limit else high
                        at[row] = child if at[row] == here else at[row]
            own = leaves[first[tree] + tree :]
            for row in range(size):
                scores[start + row] += own[~at[row]]
    return scores
