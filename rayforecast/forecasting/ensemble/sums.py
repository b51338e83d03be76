"""Quantiles of demand summed over several periods. N is series, and H the horizon.

Quantiles do not add up, and neither do variances, since a forecast that is too low tends to stay too low.
A sum is taken to be gamma distributed about the summed mean. The backtest gives two corrections for each
length of sum: a regression for its spread, and the level at which each quantile must be read.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from pydantic import BaseModel
from scipy import special

from rayforecast.models.forecast import Forecast

BAND = [0.1, 0.9]
"""The quantiles of single periods that are read."""
SCORES = np.linspace(-3, 3, 25)
"""The normal scores of the levels at which the calibration is stored."""
VOLUMES = np.array([1, 5, 20, 100])
"""Counts are calibrated apart, between these expected sums."""
PRIOR = np.array([0, 0.25, 0, 0.4, 0.2, 0.2, 0])
"""The spread's coefficients without a backtest, in the order of the features. Typical of retail data."""
PRIOR_ROWS, PRIOR_ORIGINS = 30, 1.5
"""What the prior counts for. All series share an origin's weather and holidays, so many series from a few
origins are still little evidence."""
_NORMAL_BAND = 2.563
_BLOCKS = 12
_SHAPE_STEP = 0.04
"""In logs. Interpolating over it moves a quantile by less than a thousandth of the standard deviation."""


@dataclass(frozen=True)
class SumEvidence:
    """What is known, at the origin, of each series' sum over some periods."""

    mean: np.ndarray
    independent: np.ndarray
    """Its standard deviation if errors were independent."""
    features: np.ndarray
    """[N, features]"""

    @classmethod
    def of(
        cls, forecast: Forecast, past: np.ndarray, steps: slice, recent: int, whole_numbers: bool
    ) -> SumEvidence:
        """`forecast` is at `BAND`, and `past` [N, T] the sales. `recent` periods make a present level."""
        means = forecast.mean[:, steps].astype(np.float64)
        band = (forecast.quantiles[:, steps, 1] - forecast.quantiles[:, steps, 0]) / _NORMAL_BAND
        variances = np.maximum(np.square(band), means if whole_numbers else 0) + np.square(0.05 * means)
        mean = np.maximum(means.sum(axis=1), 1e-20)
        independent = np.sqrt(variances.sum(axis=1)) + 1e-20
        shared = np.sqrt(variances).sum(axis=1) + 1e-20
        swings, level = _history(past, means.shape[1], recent)
        floor = 0.5 * independent
        features = [
            np.ones(len(mean)),
            # The most that shared errors could add, and how steady the series is.
            np.log(shared / independent),
            np.log(mean / independent).clip(-3, 3) - 1,
            # How much its sums have swung, and how far the forecast is from its present level.
            np.nan_to_num(np.log(np.hypot(swings, floor) / independent)).clip(max=3),
            np.nan_to_num(np.abs(np.log((level + floor) / (mean + floor)))).clip(max=3),
            # Its size, and how long after the origin the sum starts.
            (np.log1p(mean).clip(max=8) - 3) / 2 * whole_numbers,
            np.full(len(mean), steps.start / forecast.mean.shape[1]),
        ]
        return cls(mean, independent, np.stack(features, axis=1))

    @classmethod
    def joined(cls, parts: list[SumEvidence]) -> SumEvidence:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def take(self, rows: np.ndarray) -> SumEvidence:
        return SumEvidence(self.mean[rows], self.independent[rows], self.features[rows])

    def gamma(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shape and the scale."""
        deviation = self.independent * np.exp((self.features @ coefficients).clip(-3, 5))
        shape = np.square(self.mean / deviation).clip(1e-3, 1e6)
        return shape, self.mean / shape

    def volume(self, whole_numbers: bool) -> np.ndarray:
        return np.searchsorted(VOLUMES, self.mean) * whole_numbers


def _history(past: np.ndarray, length: int, recent: int) -> tuple[np.ndarray, np.ndarray]:
    """How much past sums of this length differed from the ones before, and one at the present level."""
    blocks = min(history_read(length, recent), past.shape[1]) // length
    sums = length * _known_mean(past[:, past.shape[1] - blocks * length :].reshape(len(past), blocks, length))
    return _known_mean(np.abs(np.diff(sums, axis=1))), length * _known_mean(past[:, -max(recent // 2, 1) :])


def _known_mean(values: np.ndarray) -> np.ndarray:
    """Over the last axis, of values that are not negative; NaN where all are."""
    count = (values == values).sum(axis=-1)
    return np.fmax(values, 0).sum(axis=-1) / np.where(count, count, np.nan)


class SumFit(BaseModel):
    """What the backtest says of sums of one length."""

    coefficients: list[float] = PRIOR.tolist()
    scores: list[list[float]] = [SCORES.tolist()] * (len(VOLUMES) + 1)
    """By volume: the normal score of the gamma's level that each of `SCORES` turned out to need."""

    @classmethod
    def fit(cls, evidence: SumEvidence, actual: np.ndarray, origins: int, whole_numbers: bool) -> SumFit:
        # The bias of all series together changes sign from one origin to the next, so it is not learnt.
        if actual.sum() > 0:
            bias = actual.sum() / evidence.mean.sum()
            evidence = SumEvidence(evidence.mean * bias, evidence.independent * bias, evidence.features)
        trust = origins / (origins + PRIOR_ORIGINS)
        coefficients = PRIOR + trust * (_fit_spread(evidence, actual) - PRIOR)
        shape, scale = evidence.gamma(coefficients)
        # A count stands for all that rounds to it, so its level is spread evenly over that range.
        margin = 0.5 * whole_numbers
        low, high = (
            special.gammainc(shape, np.maximum(actual + side, 0) / scale) for side in (-margin, margin)
        )
        levels = low + (high - low) * np.random.default_rng(0).random(len(actual))
        found, volume = special.ndtri(levels.clip(1e-7, 1 - 1e-7)), evidence.volume(whole_numbers)
        overall = _towards(found, SCORES)
        scores = np.stack([_towards(found[volume == place], overall) for place in range(len(VOLUMES) + 1)])
        scores = SCORES + trust * (scores - SCORES)
        return cls(coefficients=np.round(coefficients, 5).tolist(), scores=np.round(scores, 4).tolist())

    def quantiles(self, evidence: SumEvidence, levels: Sequence[float], whole_numbers: bool) -> np.ndarray:
        """[N, Q]. A count is the nearest whole number to these."""
        shape, scale = evidence.gamma(np.array(self.coefficients))
        wanted = special.ndtri(levels)
        beyond = wanted - wanted.clip(SCORES[0], SCORES[-1])
        read_at = special.ndtr([np.interp(wanted, SCORES, row) + beyond for row in self.scores])
        found = _gamma_quantiles(shape, read_at, evidence.volume(whole_numbers)) * (shape * scale)[:, None]
        found[evidence.mean <= 1e-20] = 0
        return found


def _gamma_quantiles(shape: np.ndarray, levels: np.ndarray, row: np.ndarray) -> np.ndarray:
    """[N, Q]: for a mean of 1, at each series' `row` of `levels`.

    The exact function is slow, so it is interpolated between shapes that many series share.
    """
    below, share = np.divmod(np.log(shape) / _SHAPE_STEP, 1)
    codes = (below.astype(np.int64) + np.arange(2)[:, None]) * len(levels) + row
    distinct, places = np.unique(codes, return_inverse=True)
    shapes = np.exp(distinct // len(levels) * _SHAPE_STEP)[:, None]
    exact = special.gammaincinv(shapes, levels[distinct % len(levels)]) / shapes
    low, high = exact[places.reshape(codes.shape)]
    return low + share[:, None] * (high - low)


@dataclass(frozen=True)
class Sums:
    """The distributions of some series' demand over any run of the horizon's steps."""

    forecast: Forecast
    """At `BAND`, and without `certain`."""
    certain: np.ndarray
    """[N, H]: units that are known to come, such as a customer's order. They widen no band."""
    past: np.ndarray
    recent: int
    whole_numbers: bool
    fits: dict[int, SumFit]
    """By the number of periods summed. Any other length takes the fit of the nearest."""

    def take(self, rows: np.ndarray) -> Sums:
        return replace(
            self, forecast=self.forecast.take(rows), certain=self.certain[rows], past=self.past[rows]
        )

    @property
    def mean(self) -> np.ndarray:
        return self.forecast.mean + self.certain

    def evidence(self, steps: slice) -> SumEvidence:
        return SumEvidence.of(self.forecast, self.past, steps, self.recent, self.whole_numbers)

    def uncertain(self, steps: slice, levels: Sequence[float]) -> np.ndarray:
        """[N, Q], of `forecast` alone and not rounded."""
        length = steps.stop - steps.start
        nearest = min(self.fits, key=lambda other: abs(np.log(other / length)), default=0)
        return self.fits.get(nearest, SumFit()).quantiles(self.evidence(steps), levels, self.whole_numbers)

    def quantiles(self, steps: slice, levels: Sequence[float], published: np.ndarray) -> np.ndarray:
        """[N, Q]. The sum of one period is that period's own forecast, in `published` [N, H, Q]."""
        if steps.stop - steps.start == 1:
            return published[:, steps.start]
        found = np.sort(self.uncertain(steps, levels), axis=1) + self.certain[:, steps].sum(
            axis=1, keepdims=True
        )
        return np.rint(found) if self.whole_numbers else found


def history_read(length: int, recent: int) -> int:
    """How many periods of the past a sum of this length looks at."""
    return max(_BLOCKS, 4 * recent // length) * length


def _fit_spread(evidence: SumEvidence, actual: np.ndarray) -> np.ndarray:
    """A gamma regression of absolute errors, with a log link, drawn towards `PRIOR`."""
    errors = np.sqrt(np.pi / 2) * np.abs(actual - evidence.mean) / evidence.independent
    features, coefficients = evidence.features, PRIOR.astype(float)
    curvature = features.T @ features + PRIOR_ROWS * np.eye(len(PRIOR))
    for _ in range(30):
        # The limit keeps a few freak sales from widening every band.
        misses = np.minimum(errors * np.exp(-features @ coefficients), 5) - 1
        slope = features.T @ misses - PRIOR_ROWS * (coefficients - PRIOR)
        coefficients += 0.7 * np.linalg.solve(curvature, slope)
    return coefficients


def _towards(found: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The quantiles of `found` at `SCORES`, drawn towards `prior` where few values lie beyond them."""
    if not len(found):
        return prior
    beyond = len(found) * special.ndtr(-np.abs(SCORES))
    weight = beyond / (beyond + 10)
    return np.sort(weight * np.quantile(found, special.ndtr(SCORES)) + (1 - weight) * prior)
