"""What an offer borrows: shoppers stock up in its first week, and buy less in the weeks after it.

Every column is a difference from the present pull. So where prices rise by one percentage, in whichever
periods, none of those periods gains here.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

import numpy as np

KINDS = ("opening", "dip", "dip")
"""Of the columns."""


def borrowing_columns(pull: np.ndarray, week: int) -> Iterator[np.ndarray]:
    """[N, periods] each, at least 0.

    The first is how far the pull is above both last week's and its mean: an offer's opening. The others are
    how far it is below that of one week ago and of two: the dip after an offer.
    """
    yield from _above(-pull, np.minimum(-pull, 0), week, 1)
    yield from _above(pull, pull, week, KINDS.count("dip"))


def _above(now: np.ndarray, earlier: np.ndarray, week: int, lags: int) -> Iterator[np.ndarray]:
    """By how much `earlier` was above `now`, one week before, two weeks before and so on.

    Among days it is the highest of that week, and less in proportion if it lasted for under a week.
    """
    count, reach = now.shape[1], (lags + 1) * week
    padded = np.pad(earlier, ((0, 0), (reach, 0)), mode="edge")
    days = [padded[:, day : padded.shape[1] - week + 1 + day] for day in range(week)]
    peak, sums = reduce(np.maximum, days), reduce(np.add, days)
    for first in range(reach - week, 0, -week):
        found = peak[:, first : first + count] - now
        if week > 1:
            fortnight = sums[:, first : first + count] + sums[:, first - week : first - week + count]
            found = np.minimum(found, fortnight / np.float32(week) - 2 * now)
        yield np.maximum(found, 0)
