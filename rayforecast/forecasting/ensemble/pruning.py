"""Which members `auto` stops paying for. Each function gives their names, with the reasons."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.ensemble.weights import Evidence
from rayforecast.models.registry import MODELS
from rayforecast.panel.timeline import Timeline

FAR_BEHIND = 0.05
"""A pretrained model whose losses both exceed the best by this share would get little weight."""
NO_LOSS = 0.001
"""A blend whose losses rise by less than this share is as good as it was."""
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
    names: list[str], evidence: Evidence, timeline: Timeline, large: bool, partial: Collection[str] = ()
) -> dict[str, str]:
    """The costly members that have no weight. A `large` job also drops those that the blend does as well
    without, dearest first: its nights are long, and its backtest has series enough to say so.

    A `partial` member forecast some series only, and its errors on the rest are those of the others' mean.
    It could pass for any of them, so they are judged without it.
    """
    if not evidence.origins:
        return {}
    if own := [name for name in names if name in partial]:
        others = [name for name in names if name not in own]
        idle = {
            name: why for name, why in idle_members(names, evidence, timeline, large).items() if name in own
        }
        return idle | idle_members(
            others, evidence.of([names.index(name) for name in others]), timeline, large
        )
    kept, dropped, whole = list(names), {}, Blend.fit(names, evidence, timeline)
    allowed = (1 + NO_LOSS) * _losses(whole, evidence)
    weights = np.maximum(whole.mean_weights, whole.quantile_weights).max(axis=0)
    for name in sorted(names, key=lambda name: -MODELS[name].cost):
        others = [other for other in kept if other != name]
        if not MODELS[name].cost or len(others) < FEWEST:
            continue
        theirs = evidence.of([names.index(other) for other in others])
        if not weights[names.index(name)]:
            kept, dropped[name] = others, "the backtest gave it no weight"
        elif large and (_losses(Blend.fit(others, theirs, timeline), theirs) <= allowed).all():
            kept, dropped[name] = others, "the backtest is as good without it"
    return dropped


def _losses(blend: Blend, evidence: Evidence) -> np.ndarray:
    """The error of the blend's mean, and the members' pinball loss by their weights, which bounds its own."""
    means = np.array(blend.mean_weights)
    squares = np.einsum("km,kmn,kn->", means, evidence.products, means)
    return np.array([np.sqrt(max(squares, 0)), np.sum(blend.quantile_weights * evidence.pinball)])
