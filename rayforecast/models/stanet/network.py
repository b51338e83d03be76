"""Graph attention over an item and its parents, a GRU, temporal attention, and a linear bypass."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from rayforecast.models.layers.attention import AddNorm, FeedForward
from rayforecast.models.layers.embedding import CovariateFeatures, StepEmbedding, sales_features
from rayforecast.models.layers.head import Head
from rayforecast.models.layers.plans import PlanResponse
from rayforecast.models.network import Inputs, Network, Prediction, Shape
from rayforecast.models.stanet.attention import GraphAttention, PlanAttention, VariableAttention
from rayforecast.models.stanet.options import STANetOptions

GRAPH_FEATURES = 8


class Bypass(nn.Module):
    """One linear map from the context to the horizon, for all items. It starts at the seasonal mean."""

    start: Tensor

    def __init__(self, context: int, horizon: int, season: int) -> None:
        super().__init__()
        ages = context + torch.arange(horizon)[:, None] - torch.arange(context)
        alike = (ages % (season if season <= context else 1) == 0).float()
        self.register_buffer("start", alike / alike.sum(1, keepdim=True), persistent=False)
        self.change = nn.Parameter(torch.zeros(horizon, context))
        self.bias = nn.Parameter(torch.zeros(horizon))
        self.mix = nn.Parameter(torch.tensor([2.5]))

    def share(self) -> Tensor:
        """The neural part's weight in the mix."""
        return self.mix.sigmoid()

    def forward(self, sales: Tensor, seen: Tensor) -> Tensor:
        """An unseen period is read as 1, the window's usual level."""
        with torch.autocast(sales.device.type, enabled=False):
            return functional.linear(sales * seen + 1 - seen, self.start + self.change, self.bias)


class NeighbourResponse(nn.Module):
    """[B, H]: the factor by which the plans of the rest of an item's parents move it."""

    def __init__(self, options: STANetOptions, shape: Shape, nodes: int) -> None:
        super().__init__()
        # With one node there is nothing to choose between.
        self.attention = (
            PlanAttention(nodes, options.heads, shape.plans, options.width) if nodes > 1 else None
        )
        self.response = PlanResponse(shape.plans * (options.heads if nodes > 1 else 1), options.width)

    def forward(self, plans: Tensor, linked: Tensor, steps: Tensor, seen: Tensor) -> Tensor:
        if self.attention is None:
            return self.response(plans[:, 0] * linked[..., None], steps, seen)
        return self.response(self.attention(plans, linked, steps[:, 0]), steps, seen)


class STANet(Network):
    def __init__(self, options: STANetOptions, shape: Shape) -> None:
        super().__init__(options, shape)
        width, wanted = options.width, {"category": options.category, "brand": options.brand}
        kinds = ["category" if options.plans else None, *shape.parents]
        self.edges = [position for position, kind in enumerate(kinds) if kind and wanted[kind]]
        """Among the group, which is the root of the categories, and the parents."""
        self.graph = (
            GraphAttention(1 + len(self.edges), options.heads, GRAPH_FEATURES) if self.edges else None
        )
        self.covariates = CovariateFeatures(shape)
        inputs = 2 + self.covariates.size + (GRAPH_FEATURES if self.edges else 0)
        self.recurrent = nn.GRU(inputs, options.recurrent)
        self.temporal = VariableAttention(options.context, options.recurrent)
        self.history = nn.Linear(2 * options.recurrent, width, bias=False)
        self.steps = StepEmbedding(shape, self.covariates.sizes["known"], width)
        self.feed_forward = FeedForward(width, 2 * width, nn.SiLU)
        self.after = AddNorm(width, options.dropout)
        self.head = Head(options, shape, width, 2 * width)
        self.bypass = Bypass(options.context, shape.horizon, shape.season) if options.bypass else None
        self.plans = (
            NeighbourResponse(options, shape, len(self.edges)) if self.edges and shape.plans else None
        )

    def _linked(self, batch: Inputs) -> Tensor:
        return functional.pad(batch.has_parent, (1, 0), value=1.0)[:, self.edges]

    def _periods(self, batch: Inputs, covariates: Tensor) -> Tensor:
        """[L, B, features]: what the GRU reads. The item's own sales also pass the graph layer by."""
        past = covariates[:, : batch.seen.shape[1]] * batch.seen[..., None]
        periods = torch.cat([sales_features(batch), past], -1).transpose(0, 1)
        if self.graph is None:
            return periods
        parents = torch.cat([batch.group[:, None], batch.parents], 1)[:, self.edges]
        nodes = torch.cat([batch.sales[:, None], parents], 1)
        # Zero at a node's usual level, with a slope of one there.
        values = 2 * ((nodes + 1) / 2).log() * batch.seen[:, None]
        linked = functional.pad(self._linked(batch), (1, 0), value=1.0)
        return torch.cat([periods, self.graph(values.permute(1, 2, 0).contiguous(), linked.T)], -1)

    def forward(self, batch: Inputs) -> Prediction:
        covariates = self.covariates(batch)
        # Rounding would build up along the recurrence.
        with torch.autocast(batch.sales.device.type, enabled=False):
            states, last = self.recurrent(self._periods(batch, covariates))
            context = self.temporal(states, batch.seen.T)
        steps = (
            self.steps(batch, covariates) + self.history(torch.cat([context, last[0]], -1))[:, None]
        )  # Eq. 6.
        steps = self.after(steps, self.feed_forward(steps))
        factor: Tensor | float = 1.0
        if self.plans is not None:
            factor = self.plans(batch.parent_plans[:, self.edges], self._linked(batch), steps, batch.seen)
        start = self.head.start(batch) * factor
        if self.bypass is None:
            return self.head(steps, batch, start)
        linear = self.bypass(batch.sales, batch.seen) * factor
        return self.head.mix(steps, batch, linear, self.bypass.share(), start)
