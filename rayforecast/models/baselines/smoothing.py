"""The recursion of ETS(A, Ad, A), for C candidate parameters of N series at once, and its fit.

error = y - (level + phi trend + seasonal)
level += phi trend + alpha error;  trend = phi trend + beta error;  seasonal += gamma error
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ALPHAS = (0.01, 0.03, 0.07, 0.15, 0.3, 0.6)
ALPHA_STEPS = (0.7, 1.0, 1.4)
GAMMAS = (0.0, 0.03, 0.08, 0.2)
TRENDS = ((0.03, 0.98), (0.1, 0.9), (0.1, 0.98), (0.3, 0.9))
"""Pairs of beta / alpha and phi."""
ALPHA_PENALTY = 0.6
"""Errors count 1 + this * alpha^2 times. Chasing a promotion helps the next period and hurts the rest."""
TREND_PENALTY = 10.0
"""What a trend must gain in -2 log likelihood. A false one costs more at long horizons than at one step."""


class Parameters(NamedTuple):
    """float32 [C, N] each, or [N] for one candidate."""

    alpha: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    phi: np.ndarray


class States(NamedTuple):
    """`level` and `trend` are shaped like the parameters. `seasonal` has the season as its first axis."""

    level: np.ndarray
    trend: np.ndarray
    seasonal: np.ndarray
    """Position 0 belongs to the next period."""


def smooth(
    values: np.ndarray,
    known: np.ndarray,
    start: States,
    parameters: Parameters,
    errors: np.ndarray | None = None,
) -> tuple[States, np.ndarray]:
    """The final states and the sum of squared errors. `errors`, if given, receives each period's.

    `values` and the 0/1 mask `known` are float32 [T, N]. An unknown period has no error.
    """
    alpha, beta, gamma, phi = parameters
    level, trend = (np.broadcast_to(state, alpha.shape).copy() for state in start[:2])
    seasonal = [np.broadcast_to(state, alpha.shape).copy() for state in start.seasonal]
    squares, error, scratch = (np.zeros_like(level) for _ in range(3))
    trending, adapting, gaps = beta.any() or trend.any(), gamma.any(), (known == 0).any(axis=1)
    for period, value in enumerate(values):
        phase = seasonal[period % len(seasonal)]
        if trending:
            trend *= phi
            level += trend
        np.subtract(value, level, out=error)
        error -= phase
        if gaps[period]:
            error *= known[period]
        level += np.multiply(alpha, error, out=scratch)
        if trending:
            trend += np.multiply(beta, error, out=scratch)
        if adapting:
            phase += np.multiply(gamma, error, out=scratch)
        squares += np.multiply(error, error, out=scratch)
        if errors is not None:
            errors[period] = error
    return States(level, trend, np.roll(seasonal, -len(values), axis=0)), squares


def fit(values: np.ndarray, known: np.ndarray, start: States) -> Parameters:
    """Each series' parameters with the least penalised squared error, searched coarse to fine."""

    def best(candidates: list[tuple], penalty: np.ndarray | float = 1.0) -> Parameters:
        grid = np.empty((4, len(candidates), values.shape[1]), np.float32)
        for row, candidate in enumerate(candidates):
            for column, value in enumerate(candidate):
                grid[column, row] = value
        squares = smooth(values, known, start, Parameters(*grid))[1]
        squares *= 1 + ALPHA_PENALTY * grid[0] ** 2
        squares[1:] *= penalty
        return Parameters(*grid[:, squares.argmin(axis=0), np.arange(values.shape[1])])

    alpha = best([(alpha, 0, 0, 0) for alpha in ALPHAS]).alpha
    gamma = best([(alpha, 0, gamma, 0) for gamma in GAMMAS]).gamma
    alpha = best([(np.minimum(alpha * step, 1 - gamma), 0, gamma, 0) for step in ALPHA_STEPS]).alpha
    trends = [(alpha * step, alpha * step * share, gamma, phi) for share, phi in TRENDS for step in (0.5, 1)]
    return best([(alpha, 0, gamma, 0), *trends], np.exp(TREND_PENALTY / np.maximum(known.sum(axis=0), 1)))


def project(states: States, phi: np.ndarray, horizon: int) -> np.ndarray:
    """[N, H]: the point forecasts from one candidate's states."""
    seasonal = states.seasonal[np.arange(horizon) % len(states.seasonal)].T
    return states.level[:, None] + _damping(phi, horizon) * states.trend[:, None] + seasonal


def variance_growth(parameters: Parameters, season: int, horizon: int) -> np.ndarray:
    """[N, H]: each step's error variance over that of the first."""
    alpha, beta, gamma, _ = (parameter[:, None] for parameter in parameters)
    lags = np.arange(1, horizon + 1)
    effect = (alpha + beta * _damping(parameters.phi, horizon) + gamma * (lags % season == 0)) ** 2
    return 1 + effect.cumsum(axis=1) - effect


def _damping(phi: np.ndarray, horizon: int) -> np.ndarray:
    return np.broadcast_to(phi[:, None], (len(phi), horizon)).cumprod(axis=1).cumsum(axis=1)
