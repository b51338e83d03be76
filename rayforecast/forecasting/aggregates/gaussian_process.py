"""Direct forecasts of a level's nodes from their own history: a robust Gaussian-process regression.

The nodes share one covariance. Its Cholesky factor turns a history into surprises, each of which depends
only on earlier periods, so one pass gives the forecasts from every origin and none sees its future.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import softmax

from rayforecast.forecasting.aggregates.calendar import Calendar
from rayforecast.forecasting.aggregates.covariance import VARIANCES, Variances, covariance, shifted
from rayforecast.relations.hierarchy.absence import running_mean

WINDOW = 1130
"""The periods of history that are used: for days, three years and a month."""
BLOCK = 7
"""The effects of the known columns are estimated again after this many periods."""
CLIP = 3.0
"""A surprise counts for at most this many of the node's usual ones."""
EFFECT, NEARBY_EFFECT = 0.7, 0.25
"""The prior size of a known column's effect, and of its neighbours', in noise for each deviation."""
MAX_EFFECT = 1.5
USUAL_ERROR = 2.0
"""In the units of the covariance."""
IGNORED = 1e8
"""The noise of a period that is closed or unknown."""


class _Pass(NamedTuple):
    """M is nodes, P the periods of the window and C the known columns with their leads and lags."""

    surprises: np.ndarray
    """[P, M]."""
    effects: np.ndarray
    """[blocks, M, C]: as estimated before each block."""
    centres: np.ndarray
    """[M]."""
    noise: np.ndarray
    """[P, M]: the variance of the surprises so far."""
    residuals: np.ndarray
    """[P, M]: the surprises, less the known columns' part and not clipped; NaN where sales were not seen."""


class Posterior(NamedTuple):
    means: np.ndarray
    """[M, origins, H] if the business is open; NaN from an origin before a node's first sale."""
    log_likelihood: np.ndarray
    """[M, origins]: of the history before each origin, but for a term that all variances share."""


class DirectModel:
    """Forecasts from any origin.

    `nearby`: known columns also act on the periods around them.
    `recurring`: an outlier counts in full if there was one like it a year before, as on Black Friday.
    """

    def __init__(
        self, calendar: Calendar, nearby: bool, variances: Variances = VARIANCES, recurring: bool = False
    ) -> None:
        end, self.horizon = calendar.timeline.length, calendar.timeline.horizon
        self.start, self.end = max(end - WINDOW, 0), end
        reach = max(calendar.timeline.frequency.holiday_reach, 1) * nearby
        self.year, self.recurring = calendar.timeline.year, recurring
        self.lags = tuple(range(-reach, reach + 1))
        self.open = calendar.closed[self.start : end] == 0
        matrix = covariance(calendar, np.arange(self.start, end + self.horizon), variances)
        skipped = np.flatnonzero(~self.open)
        matrix[skipped, skipped] += IGNORED
        self.factor = linalg.cholesky(matrix, lower=True, check_finite=False)
        # What each period adds to an error, had it been open: whether it was is not known beforehand.
        self.clear = np.diag(self.factor) ** 2
        self.clear[skipped] -= IGNORED

    def forecast(self, sales: np.ndarray, numbers: np.ndarray, origins: np.ndarray) -> Posterior:
        logs, floors = self._logs(sales)
        columns, moves = self._columns(numbers)
        found = self._filter(logs, columns, moves)
        begun = np.maximum.accumulate(~np.isnan(logs), axis=0)
        forecasts = np.full((len(sales), len(origins), self.horizon), np.nan)
        for position, passed in enumerate(origins - self.start):
            if passed < 1:
                continue
            ahead, effects = slice(passed, passed + self.horizon), found.effects[passed // BLOCK]
            weights = self.factor[ahead, :passed]
            unexpected = columns[ahead] - np.tensordot(weights.astype(np.float32), moves[:passed], 1)
            lift = np.clip((unexpected * effects).sum(axis=2), -MAX_EFFECT, MAX_EFFECT)
            middle = found.centres + weights @ found.surprises[:passed] + lift
            mean = np.exp(middle + np.minimum(found.noise[passed - 1], 0.5) / 2) - floors[passed - 1]
            forecasts[:, position] = np.where(begun[passed - 1], np.maximum(mean, 0), np.nan).T
        return Posterior(forecasts, self._log_likelihood(found.residuals, origins))

    def _log_likelihood(self, residuals: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Each node's noise has the size that fits it best."""
        seen, before = ~np.isnan(residuals), np.arange(len(residuals)) < (origins - self.start)[:, None]
        count, squares = before @ seen.astype(float), before @ np.nan_to_num(residuals) ** 2
        widths = before * np.log(np.diag(self.factor)[: len(residuals)]) @ seen
        return (-count / 2 * np.log(squares / np.maximum(count, 1) + 1e-8) - widths).T

    def growth(self, origins: np.ndarray) -> np.ndarray:
        """[origins, H]: the size of error to expect, around one. It grows with the step and on holidays."""
        sizes = []
        for passed in np.maximum(origins - self.start, 0):
            ahead = slice(passed, passed + self.horizon)
            sizes.append(
                np.sqrt(self.clear[ahead] + (np.tril(self.factor[ahead, ahead], -1) ** 2).sum(axis=1))
            )
        return np.clip(np.array(sizes) / USUAL_ERROR, 0.3, 2)

    def _logs(self, sales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[P, M] each: the logarithm of sales plus a floor, and that floor."""
        sales = np.where(self.open, sales[:, self.start : self.end], np.nan)
        sales[np.fmax(sales, 0).cumsum(axis=1) == 0] = np.nan
        # A high floor makes the logarithm nearly linear, which suits a node that often sells nothing.
        empty = running_mean(np.where(np.isnan(sales), np.nan, sales == 0), WINDOW)
        floors = running_mean(sales, WINDOW) * (0.1 + 3 * empty)
        return np.log(sales + floors).T, floors.T

    def _columns(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[P + H, M, C]: the known columns, from their first values; and [P, M, C]: their own surprises."""
        numbers = numbers[:, :, self.start : self.end + self.horizon]
        first = np.take_along_axis(numbers, np.isnan(numbers).argmin(axis=2)[:, :, None], axis=2)
        change = np.nan_to_num(numbers - first)
        # Rounding in a weighted mean must not pass for movement.
        change[np.abs(change) < 1e-5 * np.abs(first)] = 0
        columns = np.ascontiguousarray(shifted(change, self.lags).transpose(2, 0, 1))
        periods = self.end - self.start
        factor = self.factor[:periods, :periods].astype(np.float32)
        moves = linalg.solve_triangular(factor, columns[:periods].reshape(periods, -1), lower=True)
        return columns, np.ascontiguousarray(moves).reshape(columns[:periods].shape)

    def _filter(self, logs: np.ndarray, columns: np.ndarray, moves: np.ndarray) -> _Pass:
        periods, count = logs.shape
        prior = np.repeat(
            [NEARBY_EFFECT if lag else EFFECT for lag in self.lags], moves.shape[2] // len(self.lags)
        )
        regression = _Regression(columns, prior, self.horizon)
        surprises, noise, effects = np.zeros_like(logs), np.zeros_like(logs), [regression.effects]
        centres, variance, seen = np.full(count, np.nan), np.full(count, 0.3**2), np.zeros(count)
        excess = np.zeros_like(logs)
        known, residuals = ~np.isnan(logs), np.full(logs.shape, np.nan)
        for start in range(0, periods, BLOCK):
            block = slice(start, min(start + BLOCK, periods))
            earlier = self.factor[block, :start] @ surprises[:start]
            lifts = np.clip((moves[block] * regression.effects).sum(axis=2), -MAX_EFFECT, MAX_EFFECT)
            for step, period in enumerate(range(block.start, block.stop)):
                row, here, lift = self.factor[period], known[period], lifts[step]
                if self.open[period]:
                    gap = logs[period] - earlier[step] - row[start:period] @ surprises[start:period]
                    centres = np.where(seen > 0, centres, gap)
                    limit = CLIP * np.sqrt(variance)
                    whole = np.where(here, (gap - centres) / row[period] - lift, 0)
                    excess[period] = whole - np.clip(whole, -limit, limit)
                    again = excess[period - self.year] if self.recurring and period >= self.year else 0
                    left = np.clip(whole, np.minimum(again, 0) - limit, np.maximum(again, 0) + limit)
                    residuals[period] = np.where(here, whole, np.nan)
                    seen += here
                    variance += here * (left**2 + 1e-5 - variance) / np.minimum(seen + 1, 60)
                    # A node that is missing, or yet to start, moves as the others do.
                    surprises[period] = lift + np.where(here, left, left.sum() / max(here.sum(), 1))
                noise[period] = variance
            if block.stop - start == BLOCK:
                regression.learn(moves[block] * known[block, :, None], surprises[block])
                effects.append(regression.effects)
        return _Pass(surprises, np.array(effects), centres, noise, residuals)


def weigh_by_likelihood(posteriors: list[Posterior]) -> np.ndarray:
    """[M, origins, H]: the mean of several models' forecasts, as far as each explains a node's past."""
    means, log_likelihoods = (np.stack(field) for field in zip(*posteriors, strict=True))
    return (softmax(log_likelihoods, axis=0)[..., None] * means).sum(axis=0)


class _Regression:
    """For each node, a running ridge regression of its surprises on those of the known columns."""

    def __init__(self, columns: np.ndarray, prior: np.ndarray, horizon: int) -> None:
        _, count, width = columns.shape
        self.columns, self.prior, self.horizon = columns, prior, horizon
        self.effects, self.products = np.zeros((count, width)), np.zeros((count, width))
        self.squares, self.moments = np.zeros((count, width, width)), np.zeros((2, count, width))
        self.passed = self.periods = 0

    def learn(self, moves: np.ndarray, surprises: np.ndarray) -> None:
        # A column's deviation includes the periods ahead, or a first large move would be extrapolated.
        self.passed += len(moves)
        columns = self.columns[self.periods : self.passed + self.horizon - 1].astype(np.float64)
        moves = moves.astype(np.float64)
        self.periods += len(columns)
        self.moments += [columns.sum(axis=0), (columns**2).sum(axis=0)]
        self.squares += moves.transpose(1, 2, 0) @ moves.transpose(1, 0, 2)
        self.products += (moves * surprises[:, :, None]).sum(axis=0)
        mean, square = self.moments / self.periods
        penalty = np.where(square > 0, square - 0.999 * mean**2, 1) / self.prior**2
        matrix = self.squares + penalty[:, :, None] * np.eye(len(self.prior))
        self.effects = np.linalg.solve(matrix, self.products[:, :, None])[:, :, 0]
