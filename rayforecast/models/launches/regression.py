"""Negative binomial regression with random effects, on sparse matrices.

The mean is an exposure times a product of effects. Each effect has a gamma prior with mean one, so an effect
without data is one, and leaving it out gives the mean. The priors' variances are learnt from the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

STEPS = 12
SETTLING_STEPS = 3
"""Newton steps before the variances start to move."""
PRIOR_EFFECTS = 2.0
"""A term's starting variance counts as this many observed effects."""
MIN_VARIANCE, MAX_VARIANCE = 1e-3, 4.0
PRIOR_DISPERSION = 0.1


@dataclass(frozen=True)
class Term:
    """A set of effects, of which at most one applies to each row."""

    codes: np.ndarray
    """int [rows]: which effect; -1 for none."""
    variance: float
    """Where the estimate starts."""
    values: np.ndarray | None = None
    """[rows]: makes the effects slopes, with a normal prior of fixed variance."""
    falling: bool = False
    """Whether a slope may only be negative."""


@dataclass(frozen=True)
class Regression:
    """Each dictionary is by term, and each array by code, with a last entry for a code that is not known."""

    log_rate: float
    effects: dict[str, np.ndarray]
    """In logs."""
    uncertainty: dict[str, np.ndarray]
    """The variance that the data leave of each effect, as a share of its square."""
    dispersion: float
    """The variance of a row beyond that of counts, over its squared mean."""

    def lookup(self, table: dict[str, np.ndarray], name: str, term: Term) -> np.ndarray:
        found = table[name][np.minimum(term.codes, len(table[name]) - 1)]
        return np.where(term.codes >= 0, found, 0)

    def rate(self, terms: dict[str, Term]) -> np.ndarray:
        logs = [
            self.lookup(self.effects, name, term) * (1 if term.values is None else term.values)
            for name, term in terms.items()
        ]
        return np.exp(self.log_rate + np.sum(logs, axis=0))

    def variance(self, name: str) -> float:
        return float(self.uncertainty[name][-1])


def fit_regression(terms: dict[str, Term], counts: np.ndarray, exposure: np.ndarray) -> Regression:
    """Newton's method on the penalised likelihood. `counts` has at least one that is positive."""
    design, used = _design(terms, len(counts))
    transposed = design.T.tocsr()
    squared = transposed.power(2)
    of = np.repeat(np.arange(len(terms) + 1), [1, *map(len, used)])
    start = np.array([1e4, *(term.variance for term in terms.values())])
    fixed = np.array([True, *(term.values is not None for term in terms.values())])
    falling = np.array([False, *(term.falling for term in terms.values())])[of]
    base = np.log(counts.sum() / exposure.sum())
    variances, dispersion, logs = start.copy(), PRIOR_DISPERSION, np.zeros(len(of))
    for step in range(STEPS):
        means = exposure * np.exp(np.clip(base + design @ logs, base - 30, base + 30))
        damping = 1 / (1 + dispersion * means)
        if step >= SETTLING_STEPS:
            information = squared @ (means * damping)
            freedom = information / (information + np.exp(logs) / variances[of])
            deviance = np.bincount(of, 2 * (np.expm1(logs) - logs), len(start))
            learnt = (deviance + PRIOR_EFFECTS * start) / (
                np.bincount(of, freedom, len(start)) + PRIOR_EFFECTS
            )
            variances = np.where(fixed, start, np.clip(learnt, MIN_VARIANCE, MAX_VARIANCE))
            dispersion = _dispersion(counts, means, dispersion, freedom.sum())
            damping = 1 / (1 + dispersion * means)
        # The greater of the observed and the expected curvature, so that no step overshoots.
        weights = means * damping * np.maximum((1 + dispersion * counts) * damping, 1)
        pull = np.where(fixed[of], logs, np.expm1(logs)) / variances[of]
        stiffness = np.where(fixed[of], 1, np.exp(logs)) / variances[of]
        gradient = transposed @ ((counts - means) * damping) - pull
        stiffness[falling & (logs >= 0) & (gradient > 0)] = 1e12
        logs += np.clip(_solve(design, transposed, squared, weights, stiffness, gradient), -1.5, 1.5)
        logs[falling] = np.minimum(logs[falling], 0)
    left = 1 / (squared @ (means * damping) + 1 / variances[of])
    effects, uncertainty = {}, {}
    for place, (name, codes) in enumerate(zip(terms, used, strict=True), 1):
        size = codes.max(initial=-1) + 2
        effects[name], uncertainty[name] = np.zeros(size), np.full(size, variances[place])
        effects[name][codes], uncertainty[name][codes] = logs[of == place], left[of == place]
    return Regression(float(base + logs[0]), effects, uncertainty, dispersion)


def _design(terms: dict[str, Term], rows: int) -> tuple[sparse.csr_array, list[np.ndarray]]:
    """A column of ones, and then a column for each code that occurs. Also those codes, by term."""
    blocks, used = [sparse.csr_array(np.ones((rows, 1)))], []
    for term in terms.values():
        applies = term.codes >= 0
        codes, columns = np.unique(term.codes[applies], return_inverse=True)
        values = np.ones(len(columns)) if term.values is None else term.values[applies]
        blocks.append(sparse.csr_array((values, (np.flatnonzero(applies), columns)), (rows, len(codes))))
        used.append(codes)
    joined = sparse.hstack(blocks, format="csr", dtype=np.float32)
    # Nearly all the time goes in reading this matrix, so it is kept small.
    return sparse.csr_array(
        (joined.data, joined.indices.astype(np.int32), joined.indptr.astype(np.int32)), joined.shape
    ), used


def _solve(
    design: sparse.csr_array,
    transposed: sparse.csr_array,
    squared: sparse.csr_array,
    weights: np.ndarray,
    stiffness: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:
    weights, shape = weights.astype(np.float32), (len(gradient), len(gradient))

    def times(step: np.ndarray) -> np.ndarray:
        return transposed @ (weights * (design @ step.astype(np.float32))) + stiffness * step

    scaling = sparse.diags_array(1 / (squared @ weights + stiffness))
    return cg(LinearOperator(shape, times, dtype=float), gradient, rtol=1e-3, maxiter=30, M=scaling)[0]


def _dispersion(counts: np.ndarray, means: np.ndarray, previous: float, fitted: float) -> float:
    """By moments, allowing for the `fitted` degrees of freedom, and drawn towards the prior."""
    weights = (means / (1 + previous * means)) ** 2
    kept = max(1 - fitted / len(counts), 0.2)
    excess = np.minimum(((counts - means) ** 2 / kept - means) / means**2, 50 * (previous + 1 / means))
    prior = PRIOR_EFFECTS / PRIOR_DISPERSION**2
    found = (weights @ excess + prior * PRIOR_DISPERSION) / (weights.sum() + prior)
    return float(np.clip(found, MIN_VARIANCE, MAX_VARIANCE))
