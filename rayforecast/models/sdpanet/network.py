"""Dynamic kernels and hierarchical attention, mixed with a regression on co-integrated series."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from rayforecast.models.layers.embedding import CovariateFeatures, StepEmbedding, patches, sales_features
from rayforecast.models.layers.head import Head
from rayforecast.models.layers.plans import PlanResponse
from rayforecast.models.network import Inputs, Network, Prediction, Shape
from rayforecast.models.sdpanet.attention import SharedMainLSTM, SpatialAttention, TemporalAttention
from rayforecast.models.sdpanet.kernels import KernelStack
from rayforecast.models.sdpanet.objective import UncertaintyWeights, sampled_alignment
from rayforecast.models.sdpanet.options import SDPANetOptions
from rayforecast.models.sdpanet.regression import SimultaneousRegression, subset_plans

STAGES = 4


def stage_of_steps(horizon: int) -> Tensor:
    """[H]: a quarter of the steps each. The last stage always has one, so that every stage is trained."""
    return (STAGES * torch.arange(1, horizon + 1) - 1) // horizon


class Readout(nn.Module):
    """Eq. 14's H_k: [B, H, size], from each step's embedding and its stage's state."""

    stage: Tensor

    def __init__(self, horizon: int, width: int, size: int, dropout: float) -> None:
        super().__init__()
        used, stage = stage_of_steps(horizon).unique(return_inverse=True)
        self.used = used.tolist()
        self.register_buffer("stage", stage, persistent=False)
        self.dropout = nn.Dropout(dropout)
        self.stages = nn.ModuleList(nn.Linear(width, size, bias=False) for _ in self.used)
        self.layers = nn.ModuleList(nn.Linear(size, size) for _ in range(2))

    def forward(self, states: Tensor, steps: Tensor) -> Tensor:
        states = self.dropout(states)
        read = [layer(states[stage]) for stage, layer in zip(self.used, self.stages, strict=True)]
        steps = steps + torch.stack(read, 1).index_select(1, self.stage)
        for layer in self.layers:
            steps = steps + functional.silu(layer(steps))
        return steps


class LinearPart(nn.Module):
    """The regression's forecast, and the network's share of the mix (eq. 17); [B, H] each."""

    def __init__(self, options: SDPANetOptions, horizon: int) -> None:
        super().__init__()
        self.point = options.loss != "deviance"
        lags = min(options.window, options.context)
        self.regression = SimultaneousRegression(lags, horizon, members=options.regression == "subset")
        self.share = nn.Linear(options.readout, 1)
        with torch.no_grad():
            self.share.weight *= 0.1
            self.share.bias.fill_(0.0 if self.point else 2.0)

    def forward(self, batch: Inputs, start: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        level = start[:, :1] if self.point else torch.ones_like(start[:, :1])
        change = self.regression(batch.sales, batch.seen * batch.served[:, None], level, batch.subset)
        return start + change, self.share(steps)[..., 0].float().sigmoid()


class SDPANet(Network):
    def __init__(self, options: SDPANetOptions, shape: Shape) -> None:
        super().__init__(options, shape)
        filters, width = options.filters, options.width
        self.patch = min(options.patch, options.context // 2)  # Attention needs an earlier time.
        times = -(-options.context // self.patch)
        self.covariates = CovariateFeatures(shape)
        self.cells = nn.Linear(self.patch * (2 + self.covariates.size), filters)
        self.kernels = KernelStack(options.kernel, filters, STAGES, options.dropout)
        self.spatial = SpatialAttention(STAGES, times, filters, width) if options.spatial_attention else None
        self.temporal: nn.Module = (
            TemporalAttention(STAGES, filters, width)
            if options.temporal_attention
            else SharedMainLSTM(filters, width)
        )
        self.future = StepEmbedding(shape, self.covariates.sizes["known"], options.readout)
        self.readout = Readout(shape.horizon, width, options.readout, options.dropout)
        self.head = Head(options, shape, options.readout, options.readout)
        self.linear = None if options.regression == "none" else LinearPart(options, shape.horizon)
        self.plans = PlanResponse(shape.plans, options.readout) if shape.plans else None
        self.alignment, self.gamma = options.alignment, options.gamma
        self.span = min(options.span or shape.horizon, shape.horizon)
        self.uncertainty = UncertaintyWeights() if options.uncertainty and options.alignment else None
        self.median = min(range(len(shape.levels)), key=lambda place: abs(shape.levels[place] - 0.5))

    def _encode(self, batch: Inputs, covariates: Tensor) -> Tensor:
        """[stages, B, width]."""
        seen = batch.seen[..., None]
        periods = torch.cat([sales_features(batch), covariates[:, : seen.shape[1]] * seen], -1)
        cells = self.cells(patches(periods, self.patch))
        present = patches(seen, self.patch).amax(-1) * batch.served[:, None]
        blocks = batch.subset.shape
        features = self.kernels(cells.unflatten(0, blocks), present.unflatten(0, blocks)[..., None])
        features = features.flatten(1, 2)
        return self.temporal(features if self.spatial is None else self.spatial(features), present)

    def forward(self, batch: Inputs) -> Prediction:
        covariates = self.covariates(batch)
        steps = self.readout(self._encode(batch, covariates), self.future(batch, covariates))
        if self.linear is None:
            return self.head(steps, batch)
        start = self.head.start(batch)
        linear, share = self.linear(batch, start, steps)
        if self.plans is not None:
            plans = subset_plans(batch.plans, batch.scale * batch.served, batch.subset)
            factor = self.plans(plans, steps, batch.seen)
            start, linear = start * factor, linear * factor
        return self.head.mix(steps, batch, linear, share, start)

    def loss(self, batch: Inputs, prediction: Prediction) -> Tensor:
        base = super().loss(batch, prediction)
        if not self.alignment:
            return base
        # The mean is summed into totals, so only its own loss may move it.
        forecast = prediction.mean if self.head.point else prediction.quantiles[..., self.median]
        aligned = self.alignment * sampled_alignment(
            forecast, batch.target, batch.weight, self.gamma, self.span
        )
        return base + aligned if self.uncertainty is None else self.uncertainty(torch.stack([base, aligned]))
