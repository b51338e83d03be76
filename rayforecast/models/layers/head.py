"""The output layer: a state for each step to a mean and ordered quantiles."""

from __future__ import annotations

from statistics import NormalDist

import torch
from torch import Tensor, nn
from torch.nn import functional

from rayforecast.models.network import Inputs, Prediction, Shape
from rayforecast.models.options import NetworkOptions

SHARED_GAIN = 0.5


def bounded_factor(logs: Tensor) -> Tensor:
    """About `exp(logs)`, but never beyond sevenfold either way, whatever input is met."""
    return (2 * torch.tanh(logs / 2)).exp()


def _noise(batch: Inputs) -> Tensor:
    """[B, 1]: the deviation of a period's sales, from the changes between neighbours."""
    seen = batch.seen[:, :-1]
    squares = (batch.sales.diff(dim=1).square() * seen).sum(1, keepdim=True)
    return (squares / (2 * seen.sum(1, keepdim=True).clamp_min(1))).sqrt().clamp_min(1e-3)


class Head(nn.Module):
    """A feed-forward network that corrects a starting forecast.

    With the `deviance` loss it scales the seasonal anchor, and quantiles are rising multiples of the mean.
    With a point loss it adds to the last value, and quantiles are a normal band for the backtest to correct.
    """

    scores: Tensor

    def __init__(
        self, options: NetworkOptions, shape: Shape, width: int, hidden: int, corrects: bool = False
    ) -> None:
        """`corrects`: the network brings its own starting forecast."""
        super().__init__()
        self.point = options.loss != "deviance"
        self.hidden = nn.Sequential(nn.Linear(width, hidden), nn.SiLU())
        self.output = nn.Linear(hidden, 1 if self.point else 1 + len(shape.levels))
        self.shared = None if self.point or corrects else nn.Parameter(torch.zeros(shape.shared))
        scores = torch.tensor([NormalDist().inv_cdf(level) for level in shape.levels])
        self.register_buffer("scores", scores, persistent=False)
        with torch.no_grad():
            self.output.weight *= 0.01 if self.point else 0.1
            self.output.bias.zero_()
            if not self.point:
                gaps = torch.diff((0.6 * scores - 0.2).exp(), prepend=torch.zeros(1))
                self.output.bias[1:] = gaps.expm1().log() / 2

    def start(self, batch: Inputs) -> Tensor:
        """[B, H]: the forecast before the network has its say."""
        if self.shared is None:
            return batch.sales[:, -1:].expand_as(batch.anchor)
        return batch.anchor * (SHARED_GAIN * (batch.shared * self.shared).sum(-1)).exp()

    def raw(self, state: Tensor) -> Tensor:
        """[B, steps, outputs]: the change to the mean, and then what `spread` needs."""
        return self.output(self.hidden(state)).float()

    def read(self, state: Tensor, start: Tensor, batch: Inputs) -> tuple[Tensor, Tensor]:
        """The mean [B, steps], and what `spread` needs."""
        raw = self.raw(state)
        if self.point:
            # In units of the series' own noise, or the optimiser's jitter would swamp a smooth series.
            return start + raw[..., 0] * _noise(batch), raw[..., 1:]
        return start * (8 * torch.tanh(raw[..., 0] / 8)).exp(), raw[..., 1:]

    def spread(self, mean: Tensor, raw: Tensor, batch: Inputs) -> Prediction:
        if self.point:
            return Prediction(mean, mean.detach()[..., None] + _noise(batch)[..., None] * self.scores)
        # Detached, so that the pinball loss cannot pull the mean towards the median.
        return Prediction(mean, mean.detach()[..., None] * functional.softplus(2 * raw).cumsum(-1))

    def forward(self, state: Tensor, batch: Inputs, start: Tensor | None = None) -> Prediction:
        return self.spread(*self.read(state, self.start(batch) if start is None else start, batch), batch)

    def mix(
        self, state: Tensor, batch: Inputs, linear: Tensor, share: Tensor, start: Tensor | None = None
    ) -> Prediction:
        """The convex mix of this head's mean, with weight `share`, and a linear model's."""
        mean, raw = self.read(state, self.start(batch) if start is None else start, batch)
        mean = share * mean + (1 - share) * linear.float()
        return self.spread(mean if self.point else functional.softplus(mean, beta=50), raw, batch)
