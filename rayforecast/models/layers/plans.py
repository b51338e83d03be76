"""How a series answers to its neighbours' plans."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rayforecast.models.layers.head import bounded_factor

GAIN = 0.2
"""Keeps the optimiser's jitter small beside the effects, which are a few tenths in logs."""


class PlanResponse(nn.Module):
    """[B, H]: a factor for each step, log-linear in the plans, with slopes that depend on the step's state.

    It reads the plans in the step, in the period before, and on average over the context, which the series'
    recent sales already hold. A nonlinear layer would instead recognise each date by its plans.
    """

    def __init__(self, plans: int, width: int) -> None:
        super().__init__()
        self.slopes = nn.Linear(width, 3 * plans)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, plans: Tensor, steps: Tensor, seen: Tensor) -> Tensor:
        """`plans` [B, L + H, plans], `steps` [B, H, width] and `seen` [B, L]."""
        context, seen = seen.shape[1], seen[..., None]
        past, ahead = plans[:, :context] * seen, plans[:, context:]
        lately = past.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1)
        terms = torch.cat([ahead, plans[:, context - 1 : -1], lately.expand_as(ahead)], -1)
        slopes = GAIN * self.slopes(steps / steps.shape[-1] ** 0.5).float()
        return bounded_factor((slopes * terms).sum(-1))
