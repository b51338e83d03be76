"""SDPANet's training loss: the base loss and the alignment loss, weighted by uncertainty (eq. 21-22)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rayforecast.models.network import weighted_mean
from rayforecast.models.sdpanet.alignment import alignment_loss

ALIGNED_ROWS = 64
"""The windows of a batch that are aligned; each costs H^2."""
LOG_VARIANCE_LIMIT = 1.0
"""Unbounded, the weight of a loss near zero grows without end, and its noise drowns the other."""


def sampled_alignment(forecast: Tensor, target: Tensor, weight: Tensor, gamma: float) -> Tensor:
    """The alignment loss a step, over a random sample of the windows whose targets are all known."""
    weight = weight.amin(1)
    if len(weight) > ALIGNED_ROWS:
        rows = ((1 + torch.rand_like(weight)) * (weight > 0)).topk(ALIGNED_ROWS).indices
        forecast, target, weight = forecast[rows], target[rows], weight[rows]
    return weighted_mean(alignment_loss(forecast, target, gamma), weight) / target.shape[1]


class UncertaintyWeights(nn.Module):
    """Eq. 22, in log variances. Their bound is smooth, so that one at its limit can still come back."""

    def __init__(self) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(2))

    def forward(self, losses: Tensor) -> Tensor:
        log_variance = LOG_VARIANCE_LIMIT * self.raw.tanh()
        return (losses * (-log_variance).exp() + log_variance / 2).sum()
