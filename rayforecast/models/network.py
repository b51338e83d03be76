"""The contract of a network: a `Batch` in, a `Prediction` out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import torch
from torch import Tensor, nn

from rayforecast.models.options import NetworkOptions
from rayforecast.panel.batch import Batch

Inputs: TypeAlias = Batch[Tensor]


@dataclass(frozen=True)
class FactorShape:
    numbers: int
    slots: tuple[int, ...]
    """The size of each label column's vocabulary."""

    def __bool__(self) -> bool:
        return bool(self.numbers or self.slots)


@dataclass(frozen=True)
class Shape:
    """The sizes of a batch's features. None depends on the number of series."""

    horizon: int
    season: int
    levels: tuple[float, ...]
    summary: int
    profile: int
    shared: int
    calendar: int
    static: FactorShape
    known: FactorShape
    observed: FactorShape
    events: FactorShape
    parents: tuple[str, ...]
    """`category` or `brand` for each parent."""
    plans: int


@dataclass(frozen=True)
class Prediction:
    """In units of the batch's scale."""

    mean: Tensor
    """[B, H]."""
    quantiles: Tensor
    """[B, H, Q], ascending."""
    notes: dict[str, Tensor] = field(default_factory=dict)
    """[B, periods] each: figures about the latest periods of history, published beside the forecasts."""


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum() / weight.sum().clamp_min(1e-12)


def pinball(quantiles: Tensor, target: Tensor, levels: Tensor) -> Tensor:
    """[B, H]: twice the pinball loss, averaged over the levels."""
    error = target[..., None] - quantiles
    return 2 * torch.maximum(levels * error, (levels - 1) * error).mean(-1)


def deviance(mean: Tensor, target: Tensor) -> Tensor:
    """Half the Poisson deviance. Its minimum is at the true mean, whatever the distribution."""
    mean = mean.clamp_min(1e-6)
    return mean - target + torch.xlogy(target, target) - target * mean.log()


class Network(nn.Module):
    """A subclass takes `(options, shape)` and defines `forward`."""

    levels: Tensor

    def __init__(self, options: NetworkOptions, shape: Shape) -> None:
        super().__init__()
        self.criterion = options.loss
        self.register_buffer("levels", torch.tensor(shape.levels), persistent=False)

    def forward(self, batch: Inputs) -> Prediction:
        raise NotImplementedError

    def score(self, batch: Inputs, prediction: Prediction) -> Tensor:
        """[B, H]: the measure by which all networks are validated and compared."""
        quantile_loss = pinball(prediction.quantiles, batch.target, self.levels)
        return deviance(prediction.mean, batch.target) + quantile_loss

    def loss(self, batch: Inputs, prediction: Prediction) -> Tensor:
        if self.criterion == "deviance":
            return weighted_mean(self.score(batch, prediction), batch.weight)
        error = prediction.mean - batch.target
        return weighted_mean(error.square() if self.criterion == "mse" else error.abs(), batch.weight)
