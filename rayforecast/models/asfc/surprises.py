"""What ASFC reads of a baseline's errors, when it corrects that baseline."""

from __future__ import annotations

import torch
from torch import Tensor

from rayforecast.models.network import Inputs

FLOOR = 0.02
"""A cell's least forecast, in units of its level, so that a sale on a shut day has a finite loss."""
BASE_FEATURES = 3


def surprises(batch: Inputs, size: Tensor) -> Tensor:
    """[B, L, 3]: sales less the baseline's forecast, on the cell's scale and on the map's, and `seen`."""
    errors = _errors(batch)[..., None]
    return torch.cat([errors.asinh(), (errors * size).asinh(), batch.seen[..., None] - 1], -1)


def base_features(base: Tensor, batch: Inputs) -> Tensor:
    """[B, H, 3]: the baseline's forecast, the size of its recent errors, and how far ahead the step is."""
    noise = _errors(batch).abs().sum(1, keepdim=True) / batch.seen.sum(1, keepdim=True).clamp_min(1)
    lead = torch.linspace(-1, 1, base.shape[1], device=base.device)
    return torch.stack(torch.broadcast_tensors((base + 0.1).log(), (noise + 0.1).log(), lead), -1)


def _errors(batch: Inputs) -> Tensor:
    return (batch.sales - batch.expected[:, : batch.sales.shape[1]]) * batch.seen
