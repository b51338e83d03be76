"""Moves each quantile by a multiple of the forecast's spread, until the backtest's coverage is right.

Shards return counts on a fixed grid of multiples, so the result does not depend on how work is split.
With counts, many actuals equal a quantile. It is right when `share below <= level <= share up to`.
K is the kinds of series, H the horizon and Q the quantile levels.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel, field_validator

from rayforecast.models.forecast import Forecast
from rayforecast.panel.kinds import KINDS, for_every_kind

_SIZES = np.geomspace(0.002, 2, 80)
SHIFTS = np.concatenate([-_SIZES[::-1], [0], _SIZES])
TOLERANCE = 0.01
"""A gap this small, beyond sampling error, is left alone: a few unusual days explain it."""
ORIGIN_DEVIATION = 0.05
"""By this much, the share of sales under the median differs between origins by chance."""
SEGMENTS = (len(KINDS), 2, 3)
"""The kind of series, whether the period is a promotion, and the part of the horizon."""


def horizon_parts(horizon: int) -> np.ndarray:
    """int [H]: 0 for the first quarter of the steps, 1 for the second quarter, and 2 for the second half."""
    return np.minimum(4 * np.arange(horizon) // horizon, 2)


@dataclass(frozen=True)
class Coverage:
    places: np.ndarray
    """[*SEGMENTS, Q, 2, shifts + 1]: how many actuals each shift is the first to pass, and to reach."""
    periods: dict[int, np.ndarray] = field(default_factory=dict)
    """By origin, [K, 2, H, Q + 1]: the actuals below each unshifted quantile, ties as half; then all."""

    @classmethod
    def none(cls, levels: tuple[float, ...]) -> Coverage:
        return cls(np.zeros((*SEGMENTS, len(levels), 2, len(SHIFTS) + 1), np.int64))

    def __add__(self, other: Coverage) -> Coverage:
        both = {origin: own + other.periods.get(origin, 0) for origin, own in self.periods.items()}
        return Coverage(self.places + other.places, other.periods | both)


class Calibration(BaseModel):
    levels: tuple[float, ...]
    """The quantile levels that the models forecast."""
    shifts: list[list[float]]
    """By kind of series and quantile level."""
    segment_shifts: list[list[list[list[float]]]] | None = None
    """By `SEGMENTS` and quantile level. None: every segment has its kind's."""
    _every_kind = field_validator("shifts")(for_every_kind)

    @classmethod
    def fit(cls, coverage: Coverage, levels: tuple[float, ...]) -> Calibration:
        """A segment moves from its kind's shift only as far as its own coverage demands."""
        of_kinds, of_segments = _date_variances(coverage, np.array(levels))
        of_origins = _origin_variance(coverage, levels)
        shifts = _nearest_right(coverage.places.sum(axis=(1, 2)), levels, of_kinds + of_origins, np.zeros(1))
        own = _nearest_right(
            coverage.places, levels, of_segments + SEGMENTS[2] * of_origins, shifts[:, None, None]
        )
        if len(coverage.periods) < 2:
            # At one origin a step is also a date, so it takes a second to show that the step has a bias.
            own = np.where(of_origins > ORIGIN_DEVIATION**2 / 2, shifts[:, None, None], own)
        return cls(levels=levels, shifts=shifts.tolist(), segment_shifts=own.tolist())

    def towards(self, coverage: Coverage, step: float) -> Calibration:
        """Moved by `step` of what the coverage of newer forecasts demands."""
        start, variance = np.array(self.shifts), _date_variances(coverage, np.array(self.levels))[0]
        variance = variance + _origin_variance(coverage, self.levels)
        places = coverage.places.sum(axis=(1, 2))
        move = step * (_nearest_right(places, self.levels, variance, start) - start)
        move *= places.any(axis=(1, 2, 3))[:, None]
        segments = self.segment_shifts and (np.array(self.segment_shifts) + move[:, None, None]).tolist()
        return Calibration(levels=self.levels, shifts=(start + move).tolist(), segment_shifts=segments)

    def apply(self, forecast: Forecast, kinds: np.ndarray, promoted: np.ndarray) -> Forecast:
        """`kinds` is [N] and `promoted` bool [N, H]."""
        if self.segment_shifts is None:
            shifts = np.array(self.shifts, np.float32)[kinds, None]
        else:
            by_step = np.array(self.segment_shifts, np.float32)[:, :, horizon_parts(promoted.shape[1])]
            shifts = by_step[kinds, 0]
            rows, steps = np.nonzero(promoted)
            shifts[rows, steps] = by_step[kinds[rows], 1, steps]
        moved = forecast.quantiles + shifts * spread(forecast, self.levels)
        return Forecast(forecast.mean, np.maximum(moved, 0))


def _origin_variance(coverage: Coverage, levels: tuple[float, ...]) -> np.ndarray:
    """A band that is too narrow stays so, but a miss of the median is a bias, and those come and go."""
    central = (4 * np.array(levels) * (1 - np.array(levels))) ** 4
    return central * ORIGIN_DEVIATION**2 / max(len(coverage.periods), 1)


def spread(forecast: Forecast, levels: tuple[float, ...]) -> np.ndarray:
    """[N, H, 1]. The mean keeps it above zero when a slow seller's band is shut."""
    band = forecast.quantiles[..., levels.index(0.9)] - forecast.quantiles[..., levels.index(0.1)]
    return (band + 0.25 * forecast.mean)[..., None]


def count_coverage(
    forecast: Forecast,
    actual: np.ndarray,
    levels: tuple[float, ...],
    kinds: np.ndarray,
    promoted: np.ndarray,
    whole_numbers: bool,
    origin: int,
) -> Coverage:
    known, horizon = ~np.isnan(actual), actual.shape[1]
    sold, groups = actual[known], 2 * kinds[:, None] + promoted
    segment = (SEGMENTS[2] * groups + horizon_parts(horizon))[known]
    period, unshifted = (horizon * groups + np.arange(horizon))[known], len(_SIZES)
    unit = np.maximum(spread(forecast, levels)[known][:, 0], 1e-20)
    margin, counts = 0.5 if whole_numbers else 0.0, Coverage.none(levels).places
    below: list[np.ndarray | None] = []
    for column in range(len(levels)):
        distance = sold - forecast.quantiles[..., column][known]
        passing = np.searchsorted(SHIFTS, (distance + margin) / unit, side="right")
        reaching = np.searchsorted(SHIFTS, (distance - margin) / unit) * (sold > 0)
        for side, places in enumerate((passing, reaching)):
            found = np.bincount(segment * counts.shape[-1] + places, minlength=counts[..., 0, 0, :].size)
            counts[..., column, side, :] = found.reshape(*SEGMENTS, -1)
        below.append((passing <= unshifted) / 2 + (reaching <= unshifted) / 2)
    sums = [np.bincount(period, each, minlength=2 * len(KINDS) * horizon) for each in (*below, None)]
    return Coverage(counts, {origin: np.stack(sums, axis=1).reshape(len(KINDS), 2, horizon, -1)})


def _date_variances(coverage: Coverage, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[K, Q] and [*SEGMENTS, Q]: the variance of coverage that comes of series sharing a date's surprises.

    A million series on eight dates are no large sample. Of one origin's n steps, about sqrt(n) count as
    independent.
    """
    if not coverage.periods:
        return np.zeros(1), np.zeros(1)
    sums = np.stack([coverage.periods[origin] for origin in sorted(coverage.periods)], axis=2)
    parts, points = horizon_parts(sums.shape[3]), sums[..., -1]
    in_part = np.eye(SEGMENTS[2])[parts]
    totals = np.einsum("kpohq,hs->kpsq", sums, in_part)
    usual = (totals[..., :-1] / np.maximum(totals[..., -1:], 1))[:, :, None, parts]
    squares = np.square(sums[..., :-1] - points[..., None] * usual) / np.maximum(points[..., None], 1)
    dates, segments = (points > 0).sum(axis=(1, 2, 3)), (totals[..., -1] > 0).sum(axis=(1, 2))
    freedom = np.maximum(dates - segments, 1)[:, None]
    excess = np.maximum(squares.sum(axis=(1, 2, 3)) / freedom - levels * (1 - levels), 0)
    of_a_date = excess * (dates / np.maximum(points.sum(axis=(1, 2, 3)), 1))[:, None]

    def dependence(counts: np.ndarray) -> np.ndarray:
        """One over the number of independent dates, from the points of each [..., origins, H]."""
        steps = (counts > 0).any(axis=-2).sum(axis=-1)
        return (
            np.sqrt(steps)
            * np.square(counts).sum(axis=(-2, -1))
            / np.maximum(counts.sum(axis=(-2, -1)), 1) ** 2
        )

    by_segment = dependence(points[:, :, None] * in_part.T[:, None])
    return of_a_date * dependence(points.sum(axis=1))[:, None], of_a_date[:, None, None] * by_segment[
        ..., None
    ]


def _nearest_right(
    places: np.ndarray, levels: tuple[float, ...], date_variance: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """[..., Q]: the shifts nearest `start` that make each quantile right, or as nearly right as any can."""
    level = np.array(levels)[:, None]
    points = np.maximum(places[..., 0, :].sum(axis=-1, keepdims=True), 1)
    below, up_to = (places[..., side, :-1].cumsum(axis=-1) / points for side in (0, 1))
    gap = np.maximum(np.maximum(below - level, level - up_to), 0)
    variance = level * (1 - level)
    error = np.sqrt(variance / points + date_variance[..., None])
    allowed = gap.min(axis=-1, keepdims=True) + TOLERANCE * 2 * np.sqrt(variance) + error
    return SHIFTS[np.where(gap <= allowed, np.abs(SHIFTS - start[..., None]), np.inf).argmin(axis=-1)]


def finish_quantiles(quantiles: np.ndarray, whole_numbers: bool) -> np.ndarray:
    """In order, and whole when sales are: a quantile of a count is a count."""
    finished = np.rint(quantiles) if whole_numbers else quantiles.copy()
    # Nearly all are in order already, and finding the rest is far quicker than sorting all.
    crossed = np.zeros(finished.shape[:-1], bool)
    for place in range(1, finished.shape[-1]):
        crossed |= finished[..., place] < finished[..., place - 1]
    finished[crossed] = np.sort(finished[crossed], axis=-1)
    return finished
