"""Embeddings of covariates, attributes and positions."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from rayforecast.models.network import FactorShape, Inputs, Shape
from rayforecast.panel.batch import Factors
from rayforecast.panel.encoding import RESERVED_SLOTS, UNSEEN

LABEL_WIDTH = 6


class FactorFeatures(nn.Module):
    """A role's numbers beside look-up embeddings of its labels: [..., size].

    Training hides a share of the labels, which is what trains the slot for an unseen one.
    """

    offsets: Tensor

    def __init__(self, shape: FactorShape, hidden: float = 0.1) -> None:
        super().__init__()
        self.size = shape.numbers + LABEL_WIDTH * len(shape.slots)
        self.hidden = hidden
        self.table = nn.Embedding(sum(shape.slots), LABEL_WIDTH) if shape.slots else None
        if self.table is not None:
            nn.init.zeros_(self.table.weight)  # A label that training never met then adds no noise.
        self.register_buffer("offsets", torch.tensor([0, *shape.slots]).cumsum(0)[:-1], persistent=False)

    def forward(self, factors: Factors[Tensor]) -> Tensor:
        if self.table is None:
            return factors.numbers
        labels = factors.labels
        if self.training:
            hide = (torch.rand(labels.shape, device=labels.device) < self.hidden) & (labels >= RESERVED_SLOTS)
            labels = labels.masked_fill(hide, UNSEEN)
        return torch.cat([factors.numbers, 3 * self.table(labels + self.offsets).flatten(-2)], -1)


class CovariateFeatures(nn.Module):
    """The chosen roles side by side over context and horizon, [B, L + H, size].

    What is not known ahead is zero over the horizon.
    """

    def __init__(self, shape: Shape, roles: tuple[str, ...] = ("known", "observed", "events")) -> None:
        super().__init__()
        features = {role: FactorFeatures(getattr(shape, role)) for role in roles}
        self.roles = nn.ModuleDict(features)
        self.sizes = {role: module.size for role, module in features.items()}
        self.size = sum(self.sizes.values())

    def forward(self, batch: Inputs) -> Tensor:
        length = batch.clock.shape[1]
        parts = [module(getattr(batch, role)) for role, module in self.roles.items()]
        return torch.cat([functional.pad(part, (0, 0, 0, length - part.shape[1])) for part in parts], -1)


class StepEmbedding(nn.Module):
    """[B, H, width]: each step's profile, calendar and `known` features, and the series' own summary."""

    def __init__(self, shape: Shape, known: int, width: int) -> None:
        super().__init__()
        self.static = FactorFeatures(shape.static, hidden=0.3)
        self.series = nn.Linear(shape.summary + self.static.size, width)
        self.step = nn.Linear(shape.profile + shape.calendar + known + 2, width, bias=False)
        self.known = known

    def forward(self, batch: Inputs, covariates: Tensor) -> Tensor:
        """`covariates` is [B, L + H, features] with the `known` ones first."""
        size, horizon = batch.anchor.shape
        steps = torch.arange(1, horizon + 1, device=covariates.device)
        lead = torch.stack([2 * steps / horizon - 1, 2 / steps], -1).expand(size, -1, -1)
        known = covariates[:, -horizon:, : self.known]
        features = torch.cat([batch.profile, batch.calendar[:, -horizon:], known, lead], -1)
        series = self.series(torch.cat([batch.summary, self.static(batch.static)], -1))
        return self.step(features) + series[:, None]


def sales_features(batch: Inputs) -> Tensor:
    """[B, L, 2]: compressed sales, and whether the period was seen."""
    return torch.stack([(batch.sales.log1p() - 0.6) * batch.seen, batch.seen - 1], -1)


def sinusoid(length: int, width: int) -> Tensor:
    """[length, width]: the sin/cos positions of Vaswani et al."""
    channels = torch.arange(width)
    angles = torch.arange(length)[:, None] / 10000 ** ((channels - channels % 2) / width)
    return torch.where(channels % 2 == 0, angles.sin(), angles.cos())


def patches(values: Tensor, patch: int) -> Tensor:
    """[B, L, F] to [B, ceil(L / patch), patch * F], padded at the start."""
    values = functional.pad(values, (0, 0, -values.shape[1] % patch, 0))
    return values.reshape(len(values), -1, patch * values.shape[2])
