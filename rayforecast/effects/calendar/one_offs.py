"""How far each period is believed: a bulk order, a panic or a month off the shelf does not come back."""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.credibility import belief, or_nothing
from rayforecast.effects.calendar.expected import (
    block_sums,
    by_period,
    dispersion,
    running_median,
)
from rayforecast.panel.arrays import TINY, cycles, filled
from rayforecast.panel.timeline import Timeline

LATEST = 2.0
"""In standard deviations: the most that one of the latest periods can say."""
FAR = 2.6
"""A departure of this many times the series' ninth decile of departures is half believed."""


def absences(sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, size: int) -> np.ndarray:
    """[N, T]: the chance that each period is in a run of zeros, since ended, in which nothing could sell.

    A weekday on which the series began to trade only later is such a run too.
    """
    found = _ended_runs(sold, exposure, noise, size)
    if size > 1:
        weeks, due = (cycles(each, size) for each in (sold, exposure))
        before = weeks.cumsum(axis=1) == 0
        since = np.minimum((weeks > 0).sum(axis=1), before.sum(axis=1)) - 1
        rate = weeks.sum(axis=1) / ((~before & (due > 0)).sum(axis=1) + TINY)
        chance = belief(since * np.minimum(2 * rate / noise[:, None], 14)).astype(np.float32)
        # A series that sells once a week may merely have moved its day.
        chance *= belief((weeks[:, -4:] > 0).mean(axis=(1, 2), dtype=np.float32), 0.4)[:, None]
        found = np.maximum(found, (before * chance[:, None]).reshape(len(sold), -1)[:, -sold.shape[1] :])
    return found


def _ended_runs(sold: np.ndarray, exposure: np.ndarray, noise: np.ndarray, size: int) -> np.ndarray:
    """A zero is as surprising as the rate makes it, but no more than the share of empty blocks allows."""
    sums, blocks = block_sums(sold, size), block_sums(exposure, size)
    count = (blocks > 0).sum(axis=1, dtype=np.float32)
    empty = (((sums == 0) & (blocks > 0)).sum(axis=1, dtype=np.float32) + 1) / (count + 1)
    surprise = np.minimum(sold.sum(axis=1) / noise, -2 * np.log(empty) * count)
    due = exposure.cumsum(axis=1) * (surprise / (exposure.sum(axis=1) + TINY))[:, None]
    # A run starts at a sale or at the start of its row, and has ended if the next run is in the same row.
    selling, width = sold > 0, sold.shape[1]
    starts = np.flatnonzero(selling | (np.arange(width) == 0))
    stops, flat = np.append(starts[1:], sold.size), due.ravel()
    missed = (flat[stops - 1] - flat[starts] * selling.ravel()[starts]) * (stops % width > 0)
    return belief(missed).repeat(stops - starts).reshape(sold.shape) * ~selling


def ordinary(
    sold: np.ndarray,
    exposure: np.ndarray,
    noise: np.ndarray,
    timeline: Timeline,
    older: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """[N, T]: near 1 for a period like the series' others, and near 0 for a one-off, high or low.

    `older` has the sales and the exposure of the blocks before these periods, to compare them with.
    """
    size, year = timeline.frequency.week, timeline.year // timeline.frequency.week

    def blocks(values: np.ndarray, place: int) -> np.ndarray:
        found = block_sums(values, size)
        return np.hstack([older[place], found]) if older else found

    sums, due = blocks(sold, 0), blocks(exposure, 1)
    known = due > 0.25 * due.sum(axis=1, keepdims=True) / ((due > 0).sum(axis=1, keepdims=True) + TINY)
    middle = running_median(filled(sums / (due + TINY), known), max(year // 4, 3))
    weights = np.ones_like(sold)
    if size > 1:
        usual = by_period(middle, size, sold.shape[1]) * exposure
        weights = 1 - _doubt(2 * (np.sqrt(sold) - np.sqrt(usual)), exposure > 0, noise, 0)
        sums = blocks(usual + weights * (sold - usual), 0)
    departures = 2 * (np.sqrt(sums) - np.sqrt(middle * due))
    # What the same time of another year also showed is a season, even if too faint to be estimated.
    folded, seen = (cycles(each, year) for each in (departures, known))
    others, compared = np.zeros_like(folded), np.zeros_like(seen)
    for years in range(1, folded.shape[1]):
        compared |= np.roll(seen, years, axis=1)
        for shift in (-1, 0, 1) if year > 24 else (0,):
            others = np.maximum(others, np.sign(folded) * np.roll(folded, (years, shift), axis=(1, 2)))
    others, compared = (each.reshape(len(sold), -1)[:, -sums.shape[1] :] for each in (others, compared))
    # Without another year to say so, only a recent departure is doubted: an older one may be the season.
    judged = compared | (np.arange(sums.shape[1]) >= sums.shape[1] - year // 2)
    return weights * by_period(1 - _doubt(departures, known, noise, others) * judged, size, sold.shape[1])


def latest_limit(sold: np.ndarray, expected: np.ndarray, noise: np.ndarray, timeline: Timeline) -> np.ndarray:
    """[N, periods of the last block]: how far each may lie from `expected`.

    Every model leans on the latest periods, and no later one can yet bear them out.
    """
    size = timeline.frequency.week
    before = slice(-size - 2 * timeline.frequency.recent, -size)
    if sold.shape[1] <= size:
        return np.full_like(sold, np.inf)
    # A slow seller may have sold nothing lately, so its whole history has a say too.
    noise = np.maximum(dispersion(sold[:, before], expected[:, before]), noise / 2)[:, None]
    known = (expected[:, before] > 0).sum(axis=1, keepdims=True) >= 4 * size
    limit = LATEST * np.sqrt(noise * expected[:, -size:]) + np.maximum(noise / 2, 0.05 * expected[:, -size:])
    return np.where(known, limit, np.float32(np.inf))


def held_back(sold: np.ndarray, expected: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Sales within `limit` of `expected`, and nearer still if they were far beyond it."""
    departures = sold - expected
    kept = departures.clip(-limit, limit) * (1 - or_nothing(belief(np.abs(departures), 2 * limit)))
    held = sold - (departures - kept)
    # More is cut from above than from below, so among many series it is given back to all.
    cut = np.nansum((sold - held).clip(-4 * limit, 4 * limit)) / (np.nansum(held) + TINY)
    return np.maximum(held, 0) * np.float32(1 + or_nothing(cut * belief(np.array(len(sold)), 30)))


def _doubt(
    departures: np.ndarray, known: np.ndarray, noise: np.ndarray, excused: np.ndarray | int
) -> np.ndarray:
    sizes = np.abs(departures)
    ordered, count = np.sort(sizes * known, axis=1), known.sum(axis=1, keepdims=True)
    decile = np.take_along_axis(
        ordered, np.maximum(sizes.shape[1] - 1 - np.maximum(count // 10, 1), 0), axis=1
    )
    # A series that is often wild is allowed to be. A one-off lies in two stretches of its history at most.
    stretches = np.unique(np.linspace(0, sizes.shape[1], 8, endpoint=False).astype(int))
    peaks = np.sort(np.maximum.reduceat(sizes * known, stretches, axis=1), axis=1)[
        :, -min(3, len(stretches)), None
    ]
    usual = np.maximum(np.maximum(decile, np.sqrt(noise[:, None])), peaks / 2)
    return belief(count, 3) * belief(np.square(np.maximum(sizes - excused, 0)), np.square(FAR * usual))
