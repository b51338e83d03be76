"""SDPANet's training loss: the base loss and the alignment loss, weighted by uncertainty (eq. 21-22)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rayforecast.models.network import weighted_mean
from rayforecast.models.sdpanet.alignment import alignment_loss

ALIGNED_ROWS = 128
"""The windows of a batch that are aligned; each costs the square of the span."""
LOG_VARIANCE_LIMIT = 1.0
"""Unbounded, the weight of a loss near zero grows without end, and its noise drowns the other."""


def sampled_alignment(forecast: Tensor, target: Tensor, weight: Tensor, gamma: float, span: int) -> Tensor:
    """The alignment loss a step, over a random `span` of steps in a sample of windows with no gap there."""
    first = int(torch.randint(target.shape[1] - span + 1, ()))
    forecast, target, weight = (values[:, first : first + span] for values in (forecast, target, weight))
    weight = weight.amin(1)
    if len(weight) > ALIGNED_ROWS:
        rows = ((1 + torch.rand_like(weight)) * (weight > 0)).topk(ALIGNED_ROWS).indices
        forecast, target, weight = forecast[rows], target[rows], weight[rows]
    return weighted_mean(alignment_loss(forecast, target, gamma), weight) / span


class UncertaintyWeights(nn.Module):
    """Eq. 22, in log variances. Their bound is smooth, so that one at its limit can still come back."""

    def __init__(self) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(2))

    def forward(self, losses: Tensor) -> Tensor:
        log_variance = LOG_VARIANCE_LIMIT * self.raw.tanh()
        return (losses * (-log_variance).exp() + log_variance / 2).sum()
