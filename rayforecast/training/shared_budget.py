"""How `auto` shares one training budget: all networks train briefly, and only the best go on."""

from __future__ import annotations

from rayforecast.training.learner import Learner
from rayforecast.training.plan import Plan

FIRST_ROUND_SHARE = 0.1
"""Every network runs this share of its steps before any is dropped."""
BUDGET = 1.4
"""The steps for all networks together, as a multiple of one network's."""
MOST_KEPT = 2
"""Networks make much the same errors, so a third adds next to nothing to a blend."""
MAX_GAP = 0.04
"""A network whose validation loss trails the best by more than this share is dropped."""


def drop_trailing(plan: Plan, learners: list[Learner]) -> None:
    """Drop the networks that trail so far, and share what is left of the budget among the rest."""
    scores = {learner.name: learner.state.best for learner in learners if learner.state.best is not None}
    ranking = sorted(scores, key=scores.__getitem__)
    for learner in learners:
        if learner.name in scores:
            gap = scores[learner.name] / max(scores[ranking[0]], 1e-12) - 1
            if gap > MAX_GAP or ranking.index(learner.name) >= MOST_KEPT:
                learner.state.dropped = (
                    f"dropped early: its validation loss trailed {ranking[0]} by {gap:.1%}"
                )
    kept = sum(not learner.state.dropped for learner in learners)
    share = min(FIRST_ROUND_SHARE + (BUDGET - FIRST_ROUND_SHARE * len(learners)) / kept, 1)
    for task, learner in zip(plan.tasks, learners, strict=True):
        learner.state.steps = max(round(share * task.steps), 1)
