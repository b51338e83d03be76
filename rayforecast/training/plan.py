"""The plan of a training: the networks, their steps, and the split of the history. It imports no torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from rayforecast.effects.chain import EffectChain
from rayforecast.job.data import DataSpec
from rayforecast.job.learning import TrainSpec
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import TrainingData
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.timeline import Timeline
from rayforecast.relations.maps.baseline import BaselineMaps
from rayforecast.relations.prepared import Relations

MIN_HISTORY = 8
"""Periods that a model needs before a backtest origin, and a network before its first whole target."""
MIN_STEPS, MAX_STEPS = 100, 2400


class Feed(TrainingData, Protocol):
    """The shards that a model learns from: of series, or of maps."""

    @property
    def spec(self) -> DataSpec: ...

    @property
    def unshifted(self) -> list[int]:
        """The shards of original data. The others are ASFC's maps on a shifted grid, for training only."""

    def read(self, shard: int) -> LinkedPanel: ...


@dataclass(frozen=True)
class SeriesFeed:
    relations: Relations
    effects: EffectChain
    model: str

    @property
    def spec(self) -> DataSpec:
        return self.relations.spec

    @property
    def sizes(self) -> list[int]:
        return self.relations.dataset.shard_sizes

    @property
    def unshifted(self) -> list[int]:
        return list(self.relations.dataset.shards)

    def read(self, shard: int) -> LinkedPanel:
        return self.relations.view(self.model, self.relations.read(shard))

    def until(self, shard: int, end: int) -> LinkedPanel:
        past = self.read(shard).until(end)
        return self.effects.fit(past, keep=True).remove(past, for_training=True).linked


def feed_of(model: str, relations: Relations, effects: EffectChain) -> Feed:
    if model in relations.maps and relations.needs[model].corrects:
        return BaselineMaps(relations, effects, model)
    return relations.maps.get(model) or SeriesFeed(relations, effects, model)


@dataclass(frozen=True)
class Split:
    """Where the history is divided, in periods from its start.

    A network trains on the periods before `validation`, and is validated on those from there to `backtest`.
    It then trains on those too, and a copy is kept for the backtest. Last, it trains up to the `cutoff`.
    """

    validation: int
    origins: tuple[int, ...]
    cutoff: int
    overlapping: tuple[int, ...] = ()
    """Further origins, half a horizon after each. They help to weigh the models, and are not scored."""

    @property
    def backtest(self) -> int:
        return self.origins[0] if self.origins else self.cutoff


def split_history(timeline: Timeline, origins: int | None) -> Split:
    """By default the backtest spans two horizons or eight weeks, within a quarter of the history."""
    length, horizon = timeline.length, timeline.horizon
    recent = timeline.frequency.recent
    if origins is None:
        wanted = max(2, -(-2 * recent // horizon))
        origins = max(min(wanted, 8, length // (4 * horizon)), 1)
    origins = max(min(origins, (length - horizon - MIN_HISTORY) // horizon), 0)
    first = length - origins * horizon
    validation = first - min(max(horizon, recent), first // 5)
    return Split(validation, tuple(range(first, length, horizon)), length)


def default_steps(observations: int) -> int:
    """Grows slowly: many steps overfit a small history, and the series of a large one are much alike."""
    return int(np.clip(32 * observations**0.25, MIN_STEPS, MAX_STEPS))


@dataclass(frozen=True)
class TrainingTask:
    """One network's training."""

    config: ModelConfig
    feed: Feed
    steps: int


@dataclass(frozen=True)
class Plan:
    tasks: list[TrainingTask]
    periods: Split
    spec: TrainSpec
    seed: int
    shares_budget: bool = False
    """Whether the networks share one budget, and those that trail are dropped."""
    last_phase: Literal["fit", "backtest", "final"] = "final"
    """A trial of `tune` needs only the first phase, and the `backtest` command the first two."""
