"""What `ets` would have forecast from each past origin, for a model that learns from its errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayforecast.models.baselines.ets import initial_states, not_negative
from rayforecast.models.baselines.history import MEMORY
from rayforecast.models.baselines.smoothing import Parameters, States, fit, project, smooth
from rayforecast.panel.spikes import spike_ceiling
from rayforecast.panel.timeline import Timeline

MAX_FITS = 26
"""Two years of days. It bounds the cost of a long history."""


class _Fitted(NamedTuple):
    """In units of each series' peak."""

    unit: np.ndarray
    ceiling: np.ndarray
    parameters: Parameters
    states: States


def rolling_outlooks(sales: np.ndarray, timeline: Timeline, since: int = 0) -> np.ndarray:
    """The outlooks of `panel/expected.py`, from about `since` on. The last is the forecast of `ets`.

    The parameters are fitted every few weeks, to the periods before, and the states follow every period.
    Until its first fit a series has the level that it then starts with, so that no sum jumps when it joins.
    """
    end, stride, season = timeline.length, timeline.frequency.recent, timeline.season
    first = min(max(since, end - MAX_FITS * stride, stride // 2), end)
    fits = [first, *reversed(range(end, first, -stride))]
    steps, joined = np.arange(1, timeline.horizon + 1), np.zeros(len(sales), bool)
    outlooks = np.zeros((len(sales), end + 1 - first, min(season, timeline.horizon) + 1), np.float32)
    for start, stop in zip(fits, [*fits[1:], end + 1], strict=True):
        past = sales[:, max(start - MEMORY, 0) : start]
        unit, ceiling, parameters, states = _fit(past, season)
        # The straight line whose sum over the horizon is that of the damped trend.
        slope = unit[:, 0] * (parameters.phi[:, None] ** steps).cumsum(axis=1).sum(axis=1) / steps.sum()
        values, known = _columns(np.minimum(sales[:, start:stop] / unit, ceiling))
        for place in range(stop - start):
            cycle = unit * not_negative(project(states, 0 * parameters.phi, season), season)
            outlook = outlooks[:, start - first + place]
            outlook[:, :-1] = cycle[:, : timeline.horizon]
            outlook[:, -1] = np.maximum(states.trend * slope, -cycle.mean(axis=1) / timeline.horizon)
            states, _ = smooth(values[place : place + 1], known[place : place + 1], states, parameters)
        joining = ~joined & ~np.isnan(past).all(axis=1)
        outlooks[joining, : start - first, :-1] = outlooks[joining, start - first, :-1].mean(axis=1)[
            :, None, None
        ]
        joined |= joining
    return outlooks


def _fit(past: np.ndarray, season: int) -> _Fitted:
    ceiling = spike_ceiling(past)[:, None]
    unit = np.fmax(np.minimum(past, ceiling), 0).max(axis=1, keepdims=True)
    unit = np.where(unit > 0, unit, np.float32(1))
    scaled = np.minimum(past, ceiling) / unit
    start, columns = initial_states(scaled, season), _columns(scaled)
    parameters = fit(*columns, start)
    return _Fitted(unit, ceiling / unit, parameters, smooth(*columns, start, parameters)[0])


def _columns(sales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmax(sales, 0).T.copy(), (~np.isnan(sales)).T.astype(np.float32, order="C")
