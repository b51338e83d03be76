"""Which members `auto` stops paying for. Each function gives their names, with the reasons."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.ensemble.weights import Evidence
from rayforecast.models.registry import MODELS
from rayforecast.panel.timeline import Timeline

FAR_BEHIND = 0.05
"""A pretrained model whose losses both exceed the best by this share would get little weight."""
NO_LOSS = 0.003
"""A blend whose losses rise by less than this share, over all that is dropped, is as good as it was."""
FEWEST = 2


def far_behind(names: list[str], tried: list[str], evidence: Evidence) -> dict[str, str]:
    """Those of `tried` that are not worth the rest of the backtest, by the `evidence` of its start."""
    losses = np.stack([np.sqrt(np.einsum("kmm->m", evidence.products)), evidence.pinball.sum(axis=0)])
    gaps = ((losses + 1e-300) / (losses.min(axis=1, keepdims=True) + 1e-300) - 1).min(axis=0)
    return {
        name: f"dropped early: it trailed the best model by {gap:.1%} at the first origins"
        for name, gap in zip(names, gaps, strict=True)
        if name in tried and gap > FAR_BEHIND
    }


def idle_members(
    names: list[str],
    evidence: Evidence,
    timeline: Timeline,
    losses: Callable[[Blend], np.ndarray] | None = None,
) -> dict[str, str]:
    """The costly members that have no weight. Given the backtest's `losses` under any blend, also those that
    it does as well without, dearest first.

    The members' own losses cannot tell: a mean of quantiles loses less than its members do on average.
    """
    if not evidence.origins:
        return {}

    def blend_of(some: list[str]) -> Blend:
        return Blend.fit(some, evidence.of([names.index(name) for name in some]), timeline)

    kept, dropped, whole = list(names), {}, blend_of(names)
    allowed = (1 + NO_LOSS) * losses(whole) if losses and len(names) > FEWEST else 0
    weights = dict(
        zip(names, np.maximum(whole.mean_weights, whole.quantile_weights).max(axis=0), strict=True)
    )
    for name in sorted(names, key=lambda name: (-MODELS[name].cost, weights[name])):
        others = [other for other in kept if other != name]
        if len(others) < FEWEST:
            break
        if not weights[name] and (losses or MODELS[name].cost):
            kept, dropped[name] = others, "the backtest gave it no weight"
        elif losses and (losses(blend_of(others)) <= allowed).all():
            kept, dropped[name] = others, "the backtest is as good without it"
    return dropped
