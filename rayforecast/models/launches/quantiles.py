"""A launch's quantiles, from its mean and its dispersion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv, nbdtrik

from rayforecast.models.forecast import Forecast

MIN_DISPERSION = 0.01


def with_quantiles(
    mean: np.ndarray, dispersion: np.ndarray, levels: Sequence[float], whole_numbers: bool
) -> Forecast:
    """Negative binomial for counts, and otherwise gamma."""
    # Inverting is slow, and many cells are alike: each pair, to within 1% and 5%, is worked out once.
    pairs = np.rint(50 * np.log(np.maximum(mean, 1e-9)))
    pairs = pairs + 1j * np.rint(10 * np.log(np.maximum(dispersion, MIN_DISPERSION)))
    distinct, places = np.unique(pairs if whole_numbers else 1j * pairs.imag, return_inverse=True)
    centre, shape = np.exp(distinct.real / 50)[:, None], np.exp(-distinct.imag / 10)[:, None]
    quantiles = gammaincinv(shape, np.array(levels)) / shape * centre
    if whole_numbers:
        small = centre[:, 0] < 1e4
        chance = (shape / (shape + centre))[small]
        quantiles[small] = np.ceil(np.nan_to_num(nbdtrik(np.array(levels), shape[small], chance)))
        quantiles[small] *= np.array(levels) > chance ** shape[small]
    found = quantiles[places.reshape(mean.shape)] * (mean > 0 if whole_numbers else mean)[..., None]
    return Forecast(mean, found.astype(np.float32))
