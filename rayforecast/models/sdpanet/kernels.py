"""The spatiotemporal dynamic kernel (eq. 1-8), and the two convolutions that ablate it.

Cells are [blocks, series, time, channels]. `present` is [blocks, series, time, 1], zero on padding.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

TAPS = 3
"""K: the times that a kernel spans."""
MIXED_KERNELS = 4


def _neighbours(cells: Tensor) -> Tensor:
    """[..., time, TAPS * channels]: each cell between those before and after it (eq. 3)."""
    times = cells.shape[-2]
    padded = functional.pad(cells, (0, 0, TAPS // 2, TAPS // 2))
    return torch.cat([padded[..., tap : tap + times, :] for tap in range(TAPS)], -1)


class StaticKernel(nn.Module):
    """A K x N convolution with one set of taps for a series itself and one for its block's mean.

    No weight then depends on the number or the order of the series.
    """

    def __init__(self, channels: int, filters: int) -> None:
        super().__init__()
        self.own = nn.Linear(TAPS * channels, filters)
        self.block = nn.Linear(TAPS * channels, filters, bias=False)

    def forward(self, cells: Tensor, present: Tensor) -> Tensor:
        cells = cells * present
        mean = cells.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)
        return self.own(_neighbours(cells)) + self.block(_neighbours(mean))


class DynamicKernel(nn.Module):
    """Eq. 1-5: two 1x1 convolutions give each cell weights of its own, which multiply the taps."""

    def __init__(self, channels: int, filters: int) -> None:
        super().__init__()
        self.first = nn.Linear(channels, channels)
        self.second = nn.Linear(channels, channels)
        self.taps = StaticKernel(channels, filters)

    def forward(self, cells: Tensor, present: Tensor) -> Tensor:
        # Between 0 and 2: four stacked products of unbounded weights would overflow on a spike.
        weights = 2 * self.second(self.first(cells).relu()).sigmoid()
        return self.taps(weights * cells, present)


class MixtureKernel(nn.Module):
    """Eq. 7, the dynamic convolution of Chen et al. (2020): one blend of static kernels for a window."""

    def __init__(self, channels: int, filters: int) -> None:
        super().__init__()
        self.attention = nn.Sequential(
            nn.Linear(channels, channels), nn.SiLU(), nn.Linear(channels, MIXED_KERNELS)
        )
        self.taps = StaticKernel(channels, MIXED_KERNELS * filters)

    def forward(self, cells: Tensor, present: Tensor) -> Tensor:
        pooled = (cells * present).sum(2, keepdim=True) / present.sum(2, keepdim=True).clamp_min(1)
        shares = self.attention(pooled).float().softmax(-1)
        outputs = self.taps(cells, present).unflatten(-1, (MIXED_KERNELS, -1))
        return (shares[..., None] * outputs).sum(-2)


KERNELS = {"dynamic": DynamicKernel, "static": StaticKernel, "mixture": MixtureKernel}


class KernelStack(nn.Module):
    """Eq. 6, with residual connections: [stages, blocks, series, time, filters], from every layer."""

    def __init__(self, kind: str, filters: int, stages: int, dropout: float) -> None:
        super().__init__()
        self.layers = nn.ModuleList(KERNELS[kind](filters, filters) for _ in range(stages))
        self.dropout = nn.Dropout(dropout)

    def forward(self, cells: Tensor, present: Tensor) -> Tensor:
        outputs = []
        for layer in self.layers:
            cells = (cells + self.dropout(functional.silu(layer(cells, present)))) * present
            outputs.append(cells)
        return torch.stack(outputs)
