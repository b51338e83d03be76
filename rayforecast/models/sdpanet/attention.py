"""Hierarchical attention (eq. 9-14), and the LSTMs that ablate it.

Features are [stages, B, time, filters]. `present` is [B, time], zero where nothing was seen.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

SCORE_WIDTH = 4
"""The hidden size of eq. 10. Its cost is paid for every stage, series, time and filter."""


def _uniform(*shape: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-(inputs**-0.5), inputs**-0.5))


class SpatialAttention(nn.Module):
    """Eq. 9-11: an LSTM's last state decides how much each filter counts at each time.

    Every stage has its own weights. They are stacked, so that one loop over time serves all stages.
    """

    def __init__(self, stages: int, times: int, filters: int, width: int) -> None:
        super().__init__()
        self.from_input = _uniform(stages, filters, 4 * width, inputs=filters)
        self.from_hidden = _uniform(stages, width, 4 * width, inputs=width)
        self.bias = _uniform(stages, 1, 4 * width, inputs=width)
        self.query = _uniform(stages, SCORE_WIDTH, 2 * width, inputs=2 * width)
        self.key = _uniform(stages, SCORE_WIDTH, times, inputs=times)
        self.score = _uniform(stages, 1, SCORE_WIDTH, inputs=SCORE_WIDTH)

    def _queries(self, features: Tensor) -> Tensor:
        """[stages, SCORE_WIDTH, time, B], from the hidden and cell state before each time.

        The batch is the last axis, so that each gate is contiguous and its activation vectorised.
        """
        stages, size = features.shape[:2]
        hidden = cell = features.new_zeros(stages, self.from_hidden.shape[1], size)
        queries = [features.new_zeros(stages, SCORE_WIDTH, size)]
        weights = torch.cat([self.from_input, self.from_hidden], 1).mT
        for inputs in features.permute(2, 0, 3, 1).unbind()[:-1]:
            gates = torch.baddbmm(self.bias.mT, weights, torch.cat([inputs, hidden], 1))
            enter, keep, leave, candidate = gates.chunk(4, 1)
            cell = keep.sigmoid() * cell + enter.sigmoid() * candidate.tanh()
            hidden = leave.sigmoid() * cell.tanh()
            queries.append(self.query @ torch.cat([hidden, cell], 1))
        return torch.stack(queries, 2)

    def forward(self, features: Tensor) -> Tensor:
        stages, size, times, filters = features.shape
        columns = features.permute(0, 2, 3, 1).contiguous()
        keys = (self.key @ columns.flatten(2)).view(stages, SCORE_WIDTH, 1, filters, size)
        energy = (self._queries(features)[:, :, :, None] + keys).tanh()
        scores = (self.score @ energy.flatten(2)).view(stages, times, filters, size)
        # Weights average one, not 1 / filters, so that the next LSTM's input keeps its size.
        return (filters * scores.float().softmax(2) * columns).permute(0, 3, 1, 2)


def _run(
    lstm: nn.Module, inputs: Tensor, state: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """All hidden states and the last cell state, in float: few processors have a half-precision LSTM."""
    with torch.autocast(inputs.device.type, enabled=False):
        hidden, (_, cell) = lstm(inputs.float(), state)
    return hidden, cell


def cosine_attention(hidden: Tensor, present: Tensor) -> Tensor:
    """Eq. 13: [B, width], the earlier states weighted by their likeness to the last."""
    unit = hidden * (hidden.square().sum(-1, keepdim=True) + 1e-8).rsqrt()
    # A cosine is at most one, so the exponential is safe; with no earlier state the result is zero.
    odds = (unit[:, :-1] * unit[:, -1:]).sum(-1).exp() * present[:, :-1]
    weights = odds / odds.sum(1, keepdim=True).clamp_min(1e-6)
    return (weights[..., None] * hidden[:, :-1]).sum(1)


class TemporalAttention(nn.Module):
    """Eq. 12-14: [stages, B, width]. Each stage has an LSTM, which starts from the stage before's result."""

    def __init__(self, stages: int, filters: int, width: int) -> None:
        super().__init__()
        self.stages = nn.ModuleList(nn.LSTM(filters, width, batch_first=True) for _ in range(stages))

    def forward(self, features: Tensor, present: Tensor) -> Tensor:
        state, results = None, []
        for lstm, inputs in zip(self.stages, features.unbind(), strict=True):
            hidden, cell = _run(lstm, inputs, state)
            # Eq. 13 alone would leave out the latest state, and with it the latest sales.
            results.append(hidden[:, -1] + cosine_attention(hidden, present))
            state = (results[-1][None], cell)
        return torch.stack(results)


class SharedMainLSTM(nn.Module):
    """After MLCNN (Cheng et al., 2020): one LSTM reads every stage, and its state starts a main one."""

    def __init__(self, filters: int, width: int) -> None:
        super().__init__()
        self.shared = nn.LSTM(filters, width, batch_first=True)
        self.main = nn.LSTM(filters, width, batch_first=True)

    def forward(self, features: Tensor, present: Tensor) -> Tensor:
        inputs = features.flatten(0, 1)
        hidden, cell = _run(self.shared, inputs)
        hidden, _ = _run(self.main, inputs, (hidden[None, :, -1].contiguous(), cell))
        return hidden[:, -1].unflatten(0, features.shape[:2])
