"""Fluctuation attention (eq. 8-10), and the rectification that its discrepancy drives (eq. 11-12, 16)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rayforecast.models.layers.attention import AddNorm, FeedForward
from rayforecast.models.pcan.options import PCANOptions

SIGMA_FLOOR = 0.5


class GaussianPrior(nn.Module):
    """[tokens, tokens]: the logarithm of eq. 8's prior association, up to a constant in each row."""

    squared_distance: Tensor

    def __init__(self, positions: Tensor, learned: bool) -> None:
        """`positions` [tokens] is where each token lies, in periods."""
        super().__init__()
        self.register_buffer("squared_distance", (positions[:, None] - positions) ** 2, persistent=False)
        self.log_stretch = nn.Parameter(torch.zeros(len(positions))) if learned else None

    def sigma(self) -> Tensor:
        # It starts wide: under a narrow prior the discrepancy says little but where in the window a day lies.
        start = (self.squared_distance.max().sqrt() / 2).expand(len(self.squared_distance))
        return SIGMA_FLOOR + (start if self.log_stretch is None else start * self.log_stretch.exp())

    def forward(self) -> Tensor:
        return -self.squared_distance / (2 * self.sigma()[:, None] ** 2)


class FluctuationBlock(nn.Module):
    """Without `options.fluctuation` it is plain self-attention, and gives no discrepancy."""

    def __init__(self, options: PCANOptions, positions: Tensor) -> None:
        super().__init__()
        width = options.width
        self.query, self.key, self.value = (nn.Linear(width, width, bias=False) for _ in range(3))
        learned = options.rectification or options.guidance > 0
        self.prior = GaussianPrior(positions, learned) if options.fluctuation else None
        self.feed_forward = FeedForward(width, options.feed_forward * width, nn.ReLU)
        self.after = AddNorm(width, options.dropout)

    def forward(self, tokens: Tensor, mask: Tensor) -> tuple[Tensor, Tensor | None]:
        """`mask` is [B, 1, tokens], added to scores. Returns tokens and their discrepancy [B, tokens]."""
        queries, keys = self.query(tokens).float(), self.key(tokens).float()
        with torch.autocast(tokens.device.type, enabled=False):
            scores = torch.baddbmm(mask, queries, keys.mT, alpha=tokens.shape[-1] ** -0.5)
            series = scores.softmax(-1)
            discrepancy = None
            if self.prior is not None:
                # Eq. 10 is the sum of (P - S)(log P - log S). P - S sums to zero, so the normalising
                # constants drop out of the logarithms, and no probability's logarithm is ever taken.
                prior = self.prior() + mask
                discrepancy = ((prior.softmax(-1) - series) * (prior - scores)).sum(-1).clamp_min(0)
        tokens = tokens + series @ self.value(tokens)
        return self.after(tokens, self.feed_forward(tokens)), discrepancy


class Rectifier(nn.Module):
    """[B, H]: coefficients between 0 and 2, which start near 1, from each block's discrepancy."""

    def __init__(self, blocks: int, tokens: int, horizon: int, hidden: int) -> None:
        super().__init__()
        self.messages = nn.ModuleList(FeedForward(tokens, hidden, nn.SiLU) for _ in range(blocks))
        self.hidden = nn.Sequential(nn.Linear(blocks * tokens, hidden), nn.SiLU())
        self.output = nn.Linear(hidden, horizon)

    def forward(self, discrepancies: list[Tensor]) -> Tensor:
        messages = [mlp(values.log1p()) for mlp, values in zip(self.messages, discrepancies, strict=True)]
        return 1 + torch.tanh(0.1 * self.output(self.hidden(torch.cat(messages, -1))).float())
