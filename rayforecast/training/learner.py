"""One network in training on one worker (a *rank*): its weights, their average, and its optimisers."""

from __future__ import annotations

import copy
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import safetensors.torch
import torch
from pydantic import BaseModel
from torch import Tensor, distributed, nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

from rayforecast.errors import RayforecastError
from rayforecast.models.build import as_inputs, build_network, mixed_precision
from rayforecast.models.network import Inputs, Network
from rayforecast.platform.runtime.workers import Team
from rayforecast.training.optimisers import learning_rate, make_optimisers
from rayforecast.training.plan import Plan, TrainingTask
from rayforecast.training.sampler import Sampler

MAX_GRADIENT_NORM = 1.0
AVERAGED_SHARE = 0.06
"""The published weights are a moving average over about this share of the steps."""


class LossPoint(BaseModel):
    """A point of the training curve."""

    step: int
    train: float | None
    validation: float | None


class TrainingState(BaseModel):
    """How far a network's training has come."""

    steps: int
    """The length of the learning rate's schedule."""
    step: int = 0
    """The position in that schedule. Early stopping and `train.minutes` skip ahead in it."""
    taken: int = 0
    """The optimiser steps that were really taken."""
    seconds: float = 0.0
    curve: list[LossPoint] = []
    best: float | None = None
    """The lowest validation loss so far."""
    misses: int = 0
    """Validation checks in a row that were clearly worse than the best."""
    dropped: str | None = None
    """Why `auto` gave up on this network, if it did."""


class _Objective(nn.Module):
    """The loss as a module, so that DDP also follows the weights that only the loss uses."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Inputs) -> Tensor:
        return self.network.loss(batch, self.network(batch))


def team_sum(team: Team, *values: float) -> list[float]:
    sums = torch.tensor(values, dtype=torch.float64, device=team.device)
    if team.size > 1:
        distributed.all_reduce(sums)
    return sums.tolist()


class Learner:
    def __init__(self, task: TrainingTask, plan: Plan, team: Team) -> None:
        self.name, self.options, self.periods = task.config.name, task.config.settings, plan.periods
        self.team, self.state = team, TrainingState(steps=task.steps)
        self.sampler = Sampler(task, plan.seed, team.rank, team.size)
        sample = self.sampler.batch(0, self.periods.validation, self.periods.validation)
        torch.manual_seed(plan.seed)
        self.network = build_network(task.config, sample).to(team.device)
        self.average = copy.deepcopy(self.network).eval().requires_grad_(False)
        self.objective: nn.Module = _Objective(self.network)
        self._batch, self._next_batch = lru_cache(1)(self.sampler.batch), (0, 0, 0)
        if team.size > 1:
            # A network's buffers are constants, and sending them would synchronise the ranks twice a step.
            self.objective = DistributedDataParallel(
                self.objective, gradient_as_bucket_view=True, forward_sync_buffers=False
            )
            # Through a lambda, since torch refuses a hook whose annotations are text.
            self.objective.register_comm_hook(None, lambda group, bucket: self._exchange(group, bucket))
        self.optimisers = make_optimisers(self.network, self.options)
        self.precision = mixed_precision(team.device)
        half = team.device != "cpu" and self.precision.fast_dtype == torch.float16
        self.scaler = torch.amp.GradScaler(enabled=half)
        self.copies: dict[str, bytes] = {}
        """Saved copies of the averaged weights: the `best` so far, and those for the `backtest`."""
        self._weights: list[Tensor] = list(self.network.parameters())
        self._averages: list[Tensor] = list(self.average.parameters())

    def take_step(self, fresh_from: int, end: int) -> Tensor:
        state = self.state
        batch = as_inputs(self._batch(state.step, fresh_from, end), self.team.device)
        self._next_batch = (state.step + 1, fresh_from, end)
        with self.precision:
            loss = self.objective(batch)
        self.scaler.scale(loss).backward()
        self._update(learning_rate(self.options, state.step, state.steps))
        state.step, state.taken = state.step + 1, state.taken + 1
        return loss.detach()

    def _exchange(self, group: Any, bucket: Any) -> Any:
        """Average the gradients, and build the next batch while they travel and a slower rank catches up."""
        averaged = allreduce_hook(group, bucket)
        if bucket.is_last():
            # An error is raised again by the step that needs the batch, where it can be handled.
            with suppress(RayforecastError, OSError):
                self._batch(*self._next_batch)
        return averaged

    @torch.no_grad()
    def _update(self, rate: float) -> None:
        for optimiser in self.optimisers:
            self.scaler.unscale_(optimiser)
        # Every rank holds the same gradients here, so all skip a step that overflowed together.
        if nn.utils.clip_grad_norm_(self._weights, MAX_GRADIENT_NORM, foreach=True).isfinite():
            for optimiser in self.optimisers:
                for group in optimiser.param_groups:
                    group["lr"] = rate
                self.scaler.step(optimiser)
        self.scaler.update()
        for weight in self._weights:
            weight.grad = None
        memory = min(AVERAGED_SHARE * self.state.steps, self.state.taken / 4)
        torch._foreach_lerp_(self._averages, self._weights, 1 / (1 + memory))

    @cached_property
    def _validation(self) -> list[Inputs]:
        return [as_inputs(batch, self.team.device) for batch in self.sampler.validation(self.periods)]

    @torch.no_grad()
    def validate(self) -> float | None:
        """The averaged weights' score over all ranks; None if nothing in the latest periods can be scored."""
        total = weight = 0.0
        for batch in self._validation:
            with self.precision:
                score = self.average.score(batch, self.average(batch))
            total += float((score * batch.weight).sum())
            weight += float(batch.weight.sum())
        total, weight = team_sum(self.team, total, weight)
        return total / weight if weight > 0 and total < float("inf") else None

    def weights(self) -> bytes:
        return _save(self.average.state_dict())

    def go_back_to(self, weights: bytes) -> None:
        for network in (self.network, self.average):
            network.load_state_dict(safetensors.torch.load(weights))

    def checkpoint(self) -> dict[str, bytes]:
        moments = {
            f"{number}/{place}/{key}": value
            for number, optimiser in enumerate(self.optimisers)
            for place, moment in optimiser.state_dict()["state"].items()
            for key, value in moment.items()
        }
        return {
            "state": self.state.model_dump_json().encode(),
            "network": _save(self.network.state_dict()),
            "average": self.weights(),
            "moments": _save(moments),
            **{f"copy/{name}": weights for name, weights in self.copies.items()},
        }

    def restore(self, files: dict[str, bytes]) -> None:
        self.state = TrainingState.model_validate_json(files["state"])
        self.network.load_state_dict(safetensors.torch.load(files["network"]))
        self.average.load_state_dict(safetensors.torch.load(files["average"]))
        self.copies = {name[5:]: content for name, content in files.items() if name.startswith("copy/")}
        states = [optimiser.state_dict() for optimiser in self.optimisers]
        for name, value in safetensors.torch.load(files["moments"]).items():
            number, place, key = name.split("/")
            states[int(number)]["state"].setdefault(int(place), {})[key] = value
        for optimiser, saved in zip(self.optimisers, states, strict=True):
            optimiser.load_state_dict(saved)


def _save(tensors: dict[str, Tensor]) -> bytes:
    return safetensors.torch.save({name: value.cpu().contiguous() for name, value in tensors.items()})
