"""How `auto` shares one training budget: all networks train briefly, and only the best go on."""

from __future__ import annotations

from rayforecast.training.learner import Learner
from rayforecast.training.plan import Plan

FIRST_ROUND_SHARE = 0.2
"""Every network runs this share of its steps before any is dropped."""
BUDGET = 3.0
"""The steps for all networks together, as a multiple of one network's."""
MOST_STEPS = 5_000
"""Unless the job sets `train.steps`, the budget is also at most this many steps."""
MOST_KEPT = 3
MAX_GAP = 0.04
"""A network whose validation loss trails the best by more than this share is dropped."""
TOO_CLOSE = 0.01
"""A network this close to the best is kept even beyond `MOST_KEPT`, and the backtest sets its weight."""


def drop_trailing(plan: Plan, learners: list[Learner]) -> None:
    """Drop the networks that trail so far, and share what is left of the budget among the rest."""
    scores = {learner.name: learner.state.best for learner in learners if learner.state.best is not None}
    ranking = sorted(scores, key=scores.__getitem__)
    for learner in learners:
        if learner.name in scores:
            gap = scores[learner.name] / max(scores[ranking[0]], 1e-12) - 1
            if gap > MAX_GAP or (gap > TOO_CLOSE and ranking.index(learner.name) >= MOST_KEPT):
                learner.state.dropped = (
                    f"dropped early: its validation loss trailed {ranking[0]} by {gap:.1%}"
                )
    kept = sum(not learner.state.dropped for learner in learners)
    budget = BUDGET if plan.spec.steps else min(BUDGET, MOST_STEPS / max(task.steps for task in plan.tasks))
    share = min(FIRST_ROUND_SHARE + (budget - FIRST_ROUND_SHARE * len(learners)) / kept, 1)
    for task, learner in zip(plan.tasks, learners, strict=True):
        learner.state.steps = max(round(share * task.steps), 1)
