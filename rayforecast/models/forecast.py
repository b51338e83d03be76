"""What every model returns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Forecast(NamedTuple):
    """Finite and not negative, with quantiles in ascending order."""

    mean: np.ndarray
    """float32 [N, H]."""
    quantiles: np.ndarray
    """float32 [N, H, Q]."""
