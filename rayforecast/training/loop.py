"""The training loop of every network.

Each worker runs it. Decisions such as stopping early use sums over all workers, so they all decide alike.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
import torch

from rayforecast.platform.runtime.workers import Team
from rayforecast.training.learner import Learner, LossPoint, team_sum
from rayforecast.training.plan import Plan
from rayforecast.training.shared_budget import FIRST_ROUND_SHARE, drop_trailing

CHECKS = 12
"""Validation checks, and checkpoints, in one network's training."""
MAX_STEPS_A_CHECK = 500
TOLERANCE = 0.015
"""A validation score within this share of the best is noise, not overfitting."""
CLOCK_STEPS = 10
"""Steps between two checks of the time limit."""


@dataclass(frozen=True)
class Phase:
    """Steps before `until` train on targets before `end`, favouring those from `fresh_from` on."""

    name: str
    until: int
    fresh_from: int
    end: int


def phases(plan: Plan, steps: int) -> list[Phase]:
    periods = plan.periods
    fit = Phase("fit", steps, periods.validation, periods.validation)
    if plan.last_phase == "fit":
        return [fit]
    spans = [(periods.validation, periods.backtest), (periods.backtest, periods.cutoff)]
    shares = [min(0.1 + (end - start) / end, 0.3) * (end > start) for start, end in spans]
    return [
        Phase("fit", round(steps * (1 - sum(shares))), fit.fresh_from, fit.end),
        Phase("backtest", round(steps * (1 - shares[1])), *spans[0]),
        Phase("final", steps, *spans[1]),
    ][: 2 if plan.last_phase == "backtest" else 3]


class Loop:
    def __init__(self, plan: Plan, team: Team) -> None:
        self.plan, self.team = plan, team
        self.learners = [Learner(task, plan, team) for task in plan.tasks]
        if files := team.restore():
            for learner in self.learners:
                prefix = f"{learner.name}/"
                learner.restore({key[len(prefix) :]: files[key] for key in files if key.startswith(prefix)})

    def run(self) -> list[Learner]:
        first_round = [int(FIRST_ROUND_SHARE * task.steps) for task in self.plan.tasks]
        if self.plan.shares_budget and all(
            x.state.step <= steps for x, steps in zip(self.learners, first_round, strict=True)
        ):
            for learner, steps in zip(self.learners, first_round, strict=True):
                self._advance(learner, steps)
            drop_trailing(self.plan, self.learners)
        for learner in self.learners:
            if not learner.state.dropped:
                self._advance(learner, learner.state.steps)
        return self.learners

    def _advance(self, learner: Learner, goal: int) -> None:
        state = learner.state
        interval = int(np.clip(state.steps // CHECKS, 1, MAX_STEPS_A_CHECK))
        for phase in phases(self.plan, state.steps):
            while state.step < min(phase.until, goal):
                stop = min((state.step // interval + 1) * interval, phase.until, goal)
                loss = self._train_until(learner, phase, stop)
                score = learner.validate() if phase.name == "fit" else None
                state.curve.append(LossPoint(step=state.taken, train=loss, validation=score))
                if score is not None:
                    self._stop_if_overfitting(learner, score, phase.until)
                if phase.name != "final":
                    learner.copies["backtest"] = learner.weights()
                self._report(learner, score)
            if state.step < phase.until:
                break
        learner.sampler.release()

    def _train_until(self, learner: Learner, phase: Phase, stop: int) -> float | None:
        """Train up to step `stop`, and return the mean loss."""
        state, losses = learner.state, []
        torch.manual_seed(hash((self.plan.seed, self.team.rank, state.step)) % 2**32)
        while state.step < stop:
            started = time.monotonic()
            for _ in range(min(CLOCK_STEPS, stop - state.step)):
                losses.append(learner.take_step(phase.fresh_from, phase.end))
            if self.plan.spec.minutes is not None:
                state.seconds += team_sum(self.team, time.monotonic() - started)[0] / self.team.size
                state.step = max(state.step, min(self._step_due(learner), phase.until))
        loss = float(torch.stack(losses).mean())
        return loss if np.isfinite(loss) else None

    def _step_due(self, learner: Learner) -> int:
        """Where the network must be by now to finish its whole schedule within its share of the time."""
        others = [other.state for other in self.learners if other is not learner]
        waiting = [state for state in others if not state.dropped and state.step < state.steps]
        spent = sum(state.seconds for state in others if state not in waiting)
        allowed = max(60 * (self.plan.spec.minutes or 0) - spent, 1e-6) / (1 + len(waiting))
        return int(learner.state.steps * learner.state.seconds / allowed)

    def _stop_if_overfitting(self, learner: Learner, score: float, last_step: int) -> None:
        state = learner.state
        if state.best is None or score < state.best:
            state.best, learner.copies["best"] = score, learner.weights()
        state.misses = state.misses + 1 if score > state.best * (1 + TOLERANCE) else 0
        if state.misses >= self.plan.spec.patience:
            learner.go_back_to(learner.copies["best"])
            state.step = last_step

    def _report(self, learner: Learner, score: float | None) -> None:
        states = [each.state for each in self.learners]
        metrics = {
            "done": sum(state.step for state in states),
            "total": sum(x.step if x.dropped else phases(self.plan, x.steps)[-1].until for x in states),
            "note": learner.name + ("" if score is None else f", validation loss {score:.4f}"),
            "validation": score,
        }
        files = None
        if self.team.rank == 0:
            files = {f"{x.name}/{key}": file for x in self.learners for key, file in x.checkpoint().items()}
        self.team.report(metrics, files)


def train(plan: Plan, team: Team) -> list[Learner]:
    """Train the plan's networks, from the team's checkpoint if it has one."""
    # Denormal floats, which decayed weights and saturated gates reach, slow a CPU many times over.
    torch.set_flush_denormal(True)
    try:
        return Loop(plan, team).run()
    finally:
        torch.set_flush_denormal(False)
