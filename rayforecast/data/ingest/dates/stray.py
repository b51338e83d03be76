"""Whether the last dates of the sales lie apart from the rest, as those of a mistyped row or file do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayforecast.data.ingest.dates.gaps import CHANCE, FEAST_DAYS, gap_chance, runs_of, usual_weekdays
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import as_date, counted
from rayforecast.panel.dataset import StrayEnd

_THIN = 0.25
"""A date with at most this share of the usual rows is not a day of trade."""
_HARDLY = 0.1
"""Below this share, the publishing checks would take a date for a closed day."""
_LAST_DATES = 31
"""A misdated export holds up to a month."""
_FEWEST_DATES = 28
_LONG_GAP = 14
"""One earlier gap of this many dates was a disaster, and is no precedent."""


@dataclass(frozen=True)
class _Dates:
    """Days, or the periods of sales that have one date for each."""

    numbers: np.ndarray
    shares: np.ndarray
    """Of the usual rows, on each."""
    week: int
    year: int

    @property
    def solid(self) -> np.ndarray:
        return self.shares > _THIN

    def is_apart(self, last: int) -> bool:
        """Whether the dates after the one at position `last` lie beyond a gap that nothing explains."""
        anchor, after, thin = (
            int(self.numbers[last]),
            self.numbers[last + 1 :],
            not self.solid[last + 1 :].any(),
        )
        if not thin and after[0] - anchor < 2:
            return False
        past = np.arange(max(self.numbers[0], anchor - 2 * self.year), anchor + 1)
        traded = np.isin(past, self.numbers[self.solid])
        usual = usual_weekdays(
            *(np.bincount(x % self.week, minlength=self.week) for x in (past[traded], past))
        )
        between = np.setdiff1d(np.arange(anchor + 1, after[-1 if thin else 0]), after)
        empty = int(usual[between % self.week].sum())
        past, traded = past[usual[past % self.week]], traded[usual[past % self.week]]
        starts, gaps = runs_of(~traded)
        yearly = gaps[np.abs(past[starts] + self.year - anchor) <= FEAST_DAYS * self.year / 364 + 1].max(
            initial=0
        )
        span = empty + thin * len(after)
        if thin and empty < len(after):
            # With no gap to go by, only a chain that has never had such a date shows them to be strays.
            known = len(past) >= _FEWEST_DATES and not np.isin(past[~traded], self.numbers).any()
            return bool(known and usual[after % self.week].any() and self.shares[last + 1 :].max() <= _HARDLY)
        if gap_chance(span, gaps.sum(), len(past)) >= CHANCE:
            return False
        if thin:
            return bool(yearly < span)
        # Full rows after a gap may be true, so the gap must dwarf them, and be longer than a holiday.
        second, longest = np.sort(np.append(gaps, [0, 0]))[-2:]
        unheard_of = empty > (second if empty >= _LONG_GAP else longest) and yearly < empty / 2
        return bool(empty >= 2 * (after[-1] - after[0] + 1) + (self.week > 1) and unheard_of)


def find_stray_end(periods: Periods, days: np.ndarray, rows: np.ndarray) -> StrayEnd | None:
    """`days` are the sorted days of the sales, and `rows` how many rows each has."""
    frequency = periods.timeline.frequency
    daily = frequency.has_weekdays or not periods.stamped
    numbers, firsts = np.unique(days if daily else periods.of(days), return_index=True)
    counts = np.add.reduceat(rows, firsts)
    usual = np.median(counts[-2 * _LAST_DATES :])
    dates = _Dates(numbers, counts / usual, *((7, 364) if daily else (1, frequency.year)))
    for last in np.flatnonzero(dates.solid[:-1])[-_LAST_DATES:]:
        if dates.is_apart(last):
            place = firsts[last + 1]
            sound, first, final = map(as_date, days[[place - 1, place, -1]])
            when = f"on {final}" if first == final else f"from {first} to {final}"
            empty = int(numbers[-1] - numbers[last]) - len(numbers[last + 1 :])
            unit = "day" if daily else frequency.noun
            odd = (
                f"with {counted(empty, f'empty {unit}')} since {sound}"
                if empty
                else f"where a {unit} has {usual:,.0f}"
            )
            text = f"{counted(int(rows[place:].sum()), 'row')} {when}, {odd}"
            return StrayEnd(sound=sound, first=first, text=text)
    return None


def located(stray: StrayEnd, location: str, files: list[tuple[str, int, int]]) -> StrayEnd:
    """With its whole message. `files` has each file's first and last day of sales, in order of the last."""
    text = (
        f"{location} ends in {stray.text}. The last is in {files[-1][0]}. If the date is wrong, correct or "
        f"remove it. If it is partly loaded, load the rest. Or set cutoff: {stray.sound}."
    )
    return stray.model_copy(update={"text": text})
