"""Each part of the calendar earns its weight, in a backtest with and without it.

Recent origins cannot judge Christmas, so one origin is a year back, and has the same season ahead of it. All
parts are estimated again at each origin, and a weighted mean stands in for the models. K is kinds of series.
"""

from __future__ import annotations

import numpy as np

from rayforecast.effects.calendar.patterns import PARTS, Patterns, Weights
from rayforecast.panel.arrays import TINY, ratio
from rayforecast.panel.kinds import KINDS, classify
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles

NAMES = [name for names in PARTS.values() for name in names]
MOST_CELLS = 400_000
"""The series times periods of a shard that are tried."""
WEIGHT_DEVIATION = 0.4
"""Before any evidence a weight is 1, give or take this much."""


def earned_weights(panel: Panel, roles: Roles) -> np.ndarray:
    """[parts, K], from 0 to 1."""
    timeline, sums = panel.timeline, np.zeros((len(NAMES), len(KINDS), 3))
    gap, end = max(timeline.horizon, timeline.frequency.recent), timeline.length
    if (count := max(MOST_CELLS // end, 1)) < len(panel):
        panel = panel.take(np.sort(np.random.default_rng(0).choice(len(panel), count, replace=False)))
    for origin in {
        end - timeline.horizon,
        end - timeline.horizon - gap,
        end - max(timeline.year, timeline.horizon),
    }:
        if origin >= 2 * timeline.frequency.recent and (panel.sales[:, :origin] > 0).any():
            sums += _evidence(panel.until(origin), panel.sales[:, origin : origin + timeline.horizon], roles)
    weights = np.ones((len(NAMES), 1))
    # A large effect has already had to repeat, so it takes more to overrule it.
    doubt = WEIGHT_DEVIATION / np.array([[1 + name.startswith("large")] for name in NAMES])
    for gain, cost, variance in (sums.sum(axis=1, keepdims=True).T.swapaxes(1, 2), sums.T.swapaxes(1, 2)):
        # All kinds together first. Each kind then moves from there as far as its own evidence goes.
        share = ratio(np.square(doubt * cost), np.square(doubt * cost) + variance)
        weights = weights + share * (ratio(gain, cost).clip(-0.5, 1.5) - weights)
        doubt = doubt / 2
    return weights.clip(0, 1).astype(np.float32)


def _forecast(patterns: Patterns, weights: Weights) -> np.ndarray:
    found, timeline = patterns.weighed(weights), patterns.timeline
    end, recent = found.sales.shape[1], timeline.frequency.recent
    fading = 0.5 ** (np.arange(end)[::-1, None] / (recent * np.array([0.25, 1], np.float32)))
    fading = (fading + 1e-9).astype(np.float32)
    exposure = ~np.isnan(found.sales) * patterns.weekdays[:, :end]
    level = (np.fmax(found.sales, 0) @ fading / (exposure @ fading + TINY)).mean(axis=1, keepdims=True)
    return (level * (found.multiplier * patterns.weekdays)[:, end:]).astype(np.float64)


def _evidence(past: Panel, actual: np.ndarray, roles: Roles) -> np.ndarray:
    """[parts, K, 3]: a gain, a cost, and the gain's variance. The best weight is the gain over the cost."""
    patterns, one = (
        Patterns.fit(past, roles).latest(4 * past.timeline.frequency.recent),
        np.ones((1, 1), np.float32),
    )
    full, scored = dict.fromkeys(NAMES, one), ~np.isnan(actual)
    kinds = (classify(past.sales, past.timeline.season) == np.arange(len(KINDS))[:, None]).astype(float)
    sums, actual, whole = np.zeros((len(NAMES), len(KINDS), 3)), np.fmax(actual, 0), _forecast(patterns, full)
    for place, name in enumerate(NAMES):
        if name not in (*patterns.logs, *PARTS["one_offs"]):
            continue
        without = _forecast(patterns, full | {name: 0 * one})
        gain, cost, variance = gain_and_cost((whole - without) * scored, (actual - without) * scored, kinds)
        # Some error is shared by all the forecasts of one origin.
        sums[place] = np.column_stack([gain, cost, variance + np.square(WEIGHT_DEVIATION * cost)])
    return sums


def gain_and_cost(moved: np.ndarray, missed: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, ...]:
    """A gain, a cost and the gain's variance, [K] each. `kinds` [K, N] marks the series of each kind.

    A part `moved` the forecasts [N, periods], which without it `missed` the sales by so much.
    """
    # With these weights, least squares follows the sum of the series' RMSEs, and no one series rules it.
    size = np.sqrt((np.square(missed) + np.square(missed - moved)).sum(axis=1, keepdims=True))
    weighted = moved / np.where(size > 0, size, 1)
    gain, cost = weighted * missed, weighted * moved
    best = np.clip(gain.sum() / max(cost.sum(), 1e-300), 0, 1)
    # Errors are shared by the steps of a series, and by the series on a date.
    left = gain - best * cost
    variance = kinds @ np.square(left.sum(axis=1)) + np.square(kinds @ left).sum(axis=1)
    noise = np.square(missed - moved).mean(axis=1) * np.square(weighted).sum(axis=1)
    return kinds @ gain.sum(axis=1), kinds @ cost.sum(axis=1), variance + kinds @ noise
