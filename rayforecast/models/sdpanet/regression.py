"""Simultaneous regression within co-integrated subsets (eq. 15-16)."""

from __future__ import annotations

import torch
from torch import Tensor, nn


class SimultaneousRegression(nn.Module):
    """Shared lag weights for a series and, with `members`, for the mean of the rest of its subset.

    The weights start at zero: the result is a correction to a starting forecast.
    """

    def __init__(self, lags: int, horizon: int, members: bool) -> None:
        super().__init__()
        self.lags = lags
        self.own = nn.Linear(lags, horizon)
        self.members = nn.Linear(lags, horizon, bias=False) if members else None
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, sales: Tensor, seen: Tensor, level: Tensor, subset: Tensor) -> Tensor:
        """[B, H], from lags less the series' `level` [B, 1]. `seen` is zero for padding too."""
        sales, seen = sales[:, -self.lags :], seen[:, -self.lags :]
        # In float: bfloat16 would round away the small moves of a smooth series.
        with torch.autocast(sales.device.type, enabled=False):
            change = self.own((sales - level) * seen)
            if self.members is None:
                return change
            total, count = (_over_others(values, subset) for values in (sales * seen, seen))
            return change + self.members((total - level * count) / count.clamp_min(1))


def subset_plans(plans: Tensor, size: Tensor, subset: Tensor) -> Tensor:
    """[B, L + H, plans] of the rest of each row's subset, each by its `size` [B] as a share of the whole."""
    size = size[:, None]
    with torch.autocast(plans.device.type, enabled=False):
        rest, whole = _over_others(plans.flatten(1) * size, subset), _over_others(size, subset) + size
    return (rest / whole.clamp_min(1e-12)).reshape(plans.shape)


def _over_others(values: Tensor, subset: Tensor) -> Tensor:
    """[B, lags]: the sum over the other members of each row's subset."""
    itself = torch.eye(subset.shape[1], dtype=torch.bool, device=subset.device)
    others = (subset[:, :, None] == subset[:, None, :]) & ~itself
    return (others.to(values.dtype) @ values.unflatten(0, subset.shape)).flatten(0, 1)
