"""Many small regressions at once. The batch B is the last axis, so that every step is one long vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

RELATIVE_NOISE = 1e-11
"""A column is explained exactly when no more than this share of its sum of squares is left."""
ABSOLUTE_NOISE = 1e-24
"""A sum of squares below this is rounding error, for series that were scaled to unit length."""


@dataclass(frozen=True)
class NestedFits:
    """Row k of each [K, B] array describes the regression on columns 0..k."""

    effects: np.ndarray
    """The target's coordinate along the part of column k that the earlier columns do not explain."""
    residuals: np.ndarray
    """The residual sum of squares. Exact fits all get the same small positive value, so they tie."""
    ranks: np.ndarray


def nested_fits(gram: np.ndarray) -> NestedFits:
    """Regress the last column on each leading run of the others, from one Cholesky factor.

    `gram` is [K + 1, K + 1, B]; its lower triangle is read and overwritten. A column that the earlier
    ones explain exactly is dropped: it has no effect and adds no rank.
    """
    columns = len(gram) - 1
    noise = RELATIVE_NOISE * np.einsum("iib->ib", gram) + ABSOLUTE_NOISE
    residuals, ranks = np.empty((2, columns, gram.shape[-1]))
    left, rank = gram[-1, -1], np.zeros(gram.shape[-1])
    for k in range(columns):
        column = gram[k:, k]
        if k:
            column -= np.einsum("ijb,jb->ib", gram[k:, :k], gram[k, :k])
        kept = column[0] > noise[k]
        column *= kept / np.sqrt(np.maximum(column[0], noise[k]))
        left = np.subtract(left, column[-1] ** 2, out=residuals[k])
        rank = np.add(rank, kept, out=ranks[k])
    return NestedFits(gram[-1, :-1], np.maximum(residuals, noise[-1], out=residuals), ranks)


def standardise(values: np.ndarray) -> np.ndarray:
    """Each column of [T, B] with mean 0 and length 1. A constant column becomes exactly zero."""
    centred = values - values[:1]
    centred -= centred.mean(axis=0)
    length = np.sqrt(np.einsum("tb,tb->b", centred, centred))
    return centred / np.where(length > 0, length, 1.0)
