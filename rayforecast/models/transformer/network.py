"""An encoder and a decoder over sales and their factors, with no softmax output."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rayforecast.models.layers.attention import DecoderLayer, EncoderLayer, padding_mask
from rayforecast.models.layers.embedding import (
    CovariateFeatures,
    StepEmbedding,
    patches,
    sales_features,
    sinusoid,
)
from rayforecast.models.layers.head import Head
from rayforecast.models.network import Inputs, Network, Prediction, Shape
from rayforecast.models.transformer.options import TransformerOptions


class Time2Vec(nn.Module):
    """Eq. 3, of the timestamp and the sales value together: one linear channel, the rest periodic."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.angles = nn.Linear(2, width)

    def forward(self, clock: Tensor, sales: Tensor) -> Tensor:
        angles = self.angles(torch.stack([clock, sales], -1))
        waves = angles.sin()  # Of all channels, since that of a slice is several times slower.
        waves[..., 0] = angles[..., 0]
        return waves


class Elu(nn.ELU):
    """Outside training, the same function from operations that a CPU does twice as fast."""

    def forward(self, values: Tensor) -> Tensor:
        if torch.is_grad_enabled() or values.is_cuda:
            return super().forward(values)
        return torch.maximum(values, values.clamp_max(0).exp_().sub_(1))


class Transformer(Network):
    position: Tensor

    def __init__(self, options: TransformerOptions, shape: Shape) -> None:
        super().__init__(options, shape)
        width, self.patch = options.width, options.patch
        self.covariates = CovariateFeatures(shape)
        self.past = nn.Linear(self.patch * (2 + self.covariates.size), width)
        self.past_calendar = nn.Linear(shape.calendar, width, bias=False)
        self.future = StepEmbedding(shape, self.covariates.sizes["known"], width)
        self.shifted = nn.Linear(1, width, bias=False) if options.decoding == "stepwise" else None
        self.time2vec = Time2Vec(width)
        tokens = -(-options.context // self.patch) + shape.horizon
        self.register_buffer("position", sinusoid(tokens, width), persistent=False)
        sizes = (width, options.heads, options.feed_forward * width, options.dropout, Elu)
        self.encoder = nn.ModuleList(EncoderLayer(*sizes) for _ in range(options.layers))
        self.decoder = nn.ModuleList(DecoderLayer(*sizes) for _ in range(options.layers))
        self.head = Head(options, shape, width, 2 * width)

    def _place(self, positions: slice, clock: Tensor, sales: Tensor) -> Tensor:
        # Damped, or the positions drown the features in the first layer norm.
        return 0.2 * (self.position[positions] + self.time2vec(clock, sales))

    def _encode(self, batch: Inputs, covariates: Tensor) -> tuple[Tensor, Tensor]:
        context = batch.sales.shape[1]
        periods = torch.cat([sales_features(batch), covariates[:, :context] * batch.seen[..., None]], -1)
        ends = slice((context - 1) % self.patch, context, self.patch)
        tokens = self.past(patches(periods, self.patch)) + self.past_calendar(batch.calendar[:, ends])
        level = patches(batch.sales[..., None], self.patch).mean(-1).log1p()
        tokens = tokens + self._place(slice(tokens.shape[1]), batch.clock[:, ends], level)
        mask = padding_mask(patches(batch.seen[..., None], self.patch).amax(-1))
        for layer in self.encoder:
            tokens = layer(tokens, mask)
        return tokens, mask

    def _queries(self, steps: Tensor, first: int, batch: Inputs, sales: Tensor) -> Tensor:
        """Decoder tokens from step `first` on. `sales` are the shifted outputs, or else the anchor."""
        start = first - batch.anchor.shape[1]
        span = slice(start, start + sales.shape[1] or None)
        sales = sales.clamp_min(0).log1p()
        tokens = steps[:, span] + self._place(span, batch.clock[:, span], sales)
        return tokens if self.shifted is None else tokens + self.shifted(sales[..., None])

    def _decode_stepwise(self, batch: Inputs, steps: Tensor, memory: Tensor, mask: Tensor) -> Tensor:
        caches: list[dict[str, tuple[Tensor, Tensor]]] = [{} for _ in self.decoder]
        previous, start, states = batch.sales[:, -1:], self.head.start(batch), []
        for step in range(steps.shape[1]):
            token = self._queries(steps, step, batch, previous)
            for layer, cache in zip(self.decoder, caches, strict=True):
                token = layer(token, memory, mask, cache)
            states.append(token)
            previous = self.head.read(token, start[:, step : step + 1], batch)[0]
        return torch.cat(states, 1)

    def forward(self, batch: Inputs) -> Prediction:
        covariates = self.covariates(batch)
        memory, mask = self._encode(batch, covariates)
        steps = self.future(batch, covariates)
        if self.shifted is not None and not self.training:
            return self.head(self._decode_stepwise(batch, steps, memory, mask), batch)
        sales = batch.anchor
        if self.shifted is not None:
            taught = torch.where(batch.weight > 0, batch.target, batch.anchor)
            sales = torch.cat([batch.sales[:, -1:], taught[:, :-1]], 1)
        tokens = self._queries(steps, 0, batch, sales)
        for layer in self.decoder:
            tokens = layer(tokens, memory, mask)
        return self.head(tokens, batch)
