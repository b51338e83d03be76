"""How much of the network's correction is applied: as much as the latest periods bear out.

The network never learns from those periods. What it proposes for a whole map, and what sets a cell apart,
are judged separately, since a history says far less about the first.
"""

from __future__ import annotations

import numpy as np

from rayforecast.models.asfc.options import CORRECTION
from rayforecast.models.contract import Model, ModelForecast
from rayforecast.panel.expected import expected_sales, held_out_periods
from rayforecast.panel.linked import LinkedPanel

STRETCHES = 8
"""The held-out periods are cut into this many, whose verdicts are compared."""
STANDARD_ERRORS = 2.0
"""A share within this many standard errors of zero is taken as zero."""


def proposal(model: Model, linked: LinkedPanel) -> tuple[ModelForecast, np.ndarray, np.ndarray]:
    """The model's forecast, the baseline's, and the correction's two parts in logs, [2, cells, H]."""
    assert linked.expected is not None
    found, rows = model.predict(linked), np.arange(len(linked.panel))
    base = expected_sales(linked.expected, rows, 0 * rows, 0, linked.panel.timeline.horizon)
    factors = found.notes[CORRECTION]
    logs, weights = np.log(np.where(factors > 0, factors, 1)), base * (factors > 0)
    sums, total = (each[linked.blocks()].sum(axis=1) for each in (logs * weights, weights))
    whole = np.repeat(sums / np.maximum(total, 1e-12), linked.map_cells, axis=0) * (factors > 0)
    return found, base, np.stack([whole, logs - whole])


def weigh(model: Model, linked: LinkedPanel) -> np.ndarray:
    """[2, 2, STRETCHES], to be summed over shards: by part and stretch, the Poisson score and information."""
    timeline, sums = linked.panel.timeline, np.zeros((2, 2, STRETCHES))
    assert linked.expected is not None
    end, span = timeline.length, min(held_out_periods(timeline), linked.expected.shape[1] - 1)
    if not span:
        return sums
    count = max(STRETCHES, -(-span // timeline.horizon))
    origins = np.linspace(end - span, max(end - timeline.horizon, end - span), count)
    for origin in np.unique(origins.round().astype(int)).tolist():
        _, base, parts = proposal(model, linked.until(origin))
        actual = linked.panel.sales[:, origin : origin + timeline.horizon]
        steps = np.arange(actual.shape[1])
        base, parts = base[:, steps], parts[..., steps] * (base[:, steps] > 0) * ~np.isnan(actual)
        terms = np.stack([parts * np.nan_to_num(actual - base), parts**2 * base]).sum(axis=2)
        sums += terms @ np.eye(STRETCHES)[(origin + steps - end + span) * STRETCHES // span]
    return sums


def earned_shares(sums: np.ndarray) -> np.ndarray:
    """[2], from 0 to 1: each part's best share, shrunk by how much the stretches of time disagree on it."""
    score, information = sums
    total, stretches = np.maximum(information.sum(axis=1), 1e-12), (information > 0).sum(axis=1)
    best = score.sum(axis=1) / total
    scatter = np.square(score - best[:, None] * information).sum(axis=1) / total**2
    variance = scatter * stretches / np.maximum(stretches - 1, 1)
    shrunk = best - STANDARD_ERRORS**2 * variance / np.maximum(best, 1e-12)
    return np.where(stretches >= STRETCHES // 2, shrunk, 0).clip(0, 1)
