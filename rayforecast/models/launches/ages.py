"""When each series of a shard was launched, and the stages of a launch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.panel.frequency import Frequency
from rayforecast.panel.panel import Panel

STAGE_WEEKS = (0, 1, 2, 3, 4, 6, 9, 13, 26)
"""The ages at which the stages of a launch begin. From the last, a series is established."""


def stage_starts(frequency: Frequency) -> np.ndarray:
    """`STAGE_WEEKS` in periods, without repeats."""
    return np.unique(np.rint(np.array(STAGE_WEEKS) * 7 / frequency.days).astype(int))


def first_true(flags: np.ndarray) -> np.ndarray:
    """The position of each row's first True, or the row's length."""
    return np.where(flags.any(axis=1), flags.argmax(axis=1), flags.shape[1])


@dataclass(frozen=True)
class Starts:
    """Each array is [N], and is judged from the end of the panel's history."""

    first: np.ndarray
    """The period of age 0. It may lie ahead."""
    launched: np.ndarray
    """Whether `first` is a launch, and not merely the start of the data."""
    planned: np.ndarray
    """Whether the assortment or the opening of the store gave that date, and not the first sale."""
    first_known: np.ndarray
    """The first period with known sales, or the length of the history."""
    share: np.ndarray
    """The share of the launch forecast in the published one: 1 without history, falling evenly to 0."""

    @classmethod
    def of(cls, panel: Panel, is_cutoff: bool) -> Starts:
        """Before the cutoff, a series that has neither sales nor a planned date was not yet known of."""
        frequency, origin = panel.timeline.frequency, panel.timeline.length
        known, sellable = ~np.isnan(panel.sales), panel.sellable()
        first_known, on_sale = first_true(known), first_true(sellable)
        # A series that stays unsold for long after its date has a date that cannot be trusted.
        planned = (on_sale >= frequency.week) & (first_known - on_sale <= frequency.recent)
        unsold, ahead = first_known == origin, sellable[:, origin:]
        first = np.where(planned, on_sale, np.where(unsold, origin + first_true(ahead), first_known))
        launched = planned | unsold | (first_known >= frequency.recent)
        expected = planned | ~unsold | is_cutoff
        if panel.stocked_out is not None:
            expected[unsold] |= ~np.isnan(panel.stocked_out[unsold]).all(axis=1)
        share = np.maximum(1 - np.count_nonzero(known, axis=1) / frequency.recent, 0)
        return cls(first, launched, planned, first_known, share * (launched & expected & ahead.any(axis=1)))


def unsold_periods(panel: Panel, first: np.ndarray, first_known: np.ndarray) -> np.ndarray:
    """bool [N, T]: on sale since `first`, and yet to have a row. Ingest leaves these unknown."""
    periods = np.arange(panel.timeline.length)
    unsold = (periods >= first[:, None]) & (periods < first_known[:, None]) & panel.sellable()[:, periods]
    for aside in (panel.stocked_out, panel.excluded):
        unsold = unsold if aside is None else unsold & np.isnan(aside)
    return unsold
