"""Which periods of the horizon are promotions, as far as the `known` columns show."""

from __future__ import annotations

import numpy as np

from rayforecast.panel.panel import Panel

LEAST_SHARE_OFF = 0.25


def promoted_periods(panel: Panel, first: int | None = None) -> np.ndarray:
    """bool [N, H], or from the period `first` on: a flag or a discount is on.

    That is a numeric column above 0 which, over the past year, was never negative and was often 0.
    """
    end = panel.timeline.length
    first = end if first is None else first
    promoted = np.zeros((len(panel), end - first + panel.timeline.horizon), bool)
    for column in panel.known.values():
        if column.labels is None:
            past = column.values[:, max(end - panel.timeline.year, 0) : end]
            off, on = (past == 0).sum(axis=1), (past > 0).sum(axis=1)
            switches = (off >= LEAST_SHARE_OFF * (off + on)) & ~(past < 0).any(axis=1)
            promoted |= ((column.values[:, first:] > 0) & switches[:, None])[column.index]
    return promoted
