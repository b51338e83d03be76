"""Fluctuation attention over sales, a stream for each kind of covariate, and a rectified decoder."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from rayforecast.models.layers.attention import AddNorm, EncoderLayer, FeedForward, padding_mask
from rayforecast.models.layers.embedding import patches
from rayforecast.models.layers.head import Head
from rayforecast.models.network import Inputs, Network, Prediction, Shape, weighted_mean
from rayforecast.models.pcan.embedding import SalesEmbedding, Timestamps, pool, surprise
from rayforecast.models.pcan.fluctuation import FluctuationBlock, Rectifier
from rayforecast.models.pcan.options import PCANOptions
from rayforecast.models.pcan.stream import Stream

DECODED_GAIN = 0.3
"""Layer-normed tokens would otherwise start out drowning the steps' own embeddings."""


class PCAN(Network):
    """Fluctuation attention reads the context period by period. All other tokens are patches of periods."""

    def __init__(self, options: PCANOptions, shape: Shape) -> None:
        super().__init__(options, shape)
        width, layers = options.width, range(options.layers)
        self.patch, self.season, self.guidance = options.patch, shape.season, options.guidance
        self.sales = SalesEmbedding(options, shape)
        self.sales_stamps = Timestamps(options, shape, past_patch=1)
        positions = self.sales_stamps.tokens(
            torch.arange(0.0, options.context + shape.horizon)[None, :, None]
        )
        self.fluctuation = nn.ModuleList(FluctuationBlock(options, positions.flatten()) for _ in layers)
        self.streams = nn.ModuleDict()
        if options.pandemic_stream and shape.events:
            self.streams["pandemic"] = Stream(options, shape, ("events",))
        if options.business_stream and (shape.known or shape.observed):
            self.streams["business"] = Stream(options, shape, ("known", "observed"))
        self.stream_stamps = Timestamps(options, shape, options.patch) if self.streams else None
        sizes = (width, options.heads, options.feed_forward * width, options.dropout, nn.ReLU)
        self.decoder = nn.ModuleList(EncoderLayer(*sizes) for _ in layers)
        self.rectifier = None
        if options.fluctuation and options.rectification:
            self.rectifier = Rectifier(options.layers, positions.numel(), shape.horizon, width)
        self.feed_forward = FeedForward(width, 2 * width, nn.SiLU)
        self.after = AddNorm(width, options.dropout)
        self.head = Head(options, shape, width, 2 * width)

    def _fluctuate(self, tokens: Tensor, seen: Tensor) -> tuple[Tensor, list[Tensor]]:
        visible = _then_visible(seen, tokens)
        mask, discrepancies = padding_mask(visible)[:, 0], []
        for block in self.fluctuation:
            tokens, discrepancy = block(tokens, mask)
            if discrepancy is not None:
                discrepancies.append(discrepancy * visible)
        return tokens, discrepancies

    def _coarsen(self, tokens: Tensor, seen: Tensor) -> Tensor:
        past, ahead = tokens.split([seen.shape[1], tokens.shape[1] - seen.shape[1]], 1)
        return torch.cat([pool(past, self.patch, seen), ahead], 1)

    def _add_streams(
        self, batch: Inputs, sales: Tensor, tokens: Tensor, steps: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sum of eq. 15, and `steps` with what is known about each of them."""
        if self.stream_stamps is not None:
            queries, stamps = self._coarsen(sales, batch.seen), self.stream_stamps(batch)
            for stream in self.streams.values():
                streamed, known = stream(batch, stamps, queries, mask)
                tokens, steps = tokens + streamed, steps if known is None else steps + known
        return tokens, steps

    def _decode(self, tokens: Tensor, mask: Tensor, horizon: int) -> Tensor:
        """[B, H, width]. Eq. 15 gives the decoder one input, so it has no second memory to attend to."""
        mask = mask + mask.new_full((tokens.shape[1],) * 2, -2e4).triu(1)
        for layer in self.decoder:
            tokens = layer(tokens, mask)
        owner = torch.arange(-horizon, 0, device=tokens.device) // self.patch + tokens.shape[1]
        return (DECODED_GAIN * tokens).index_select(1, owner)

    def forward(self, batch: Inputs) -> Prediction:
        past, steps = self.sales(batch)
        sales = torch.cat([past, pool(steps, self.patch)], 1) + self.sales_stamps(batch)
        tokens, discrepancies = self._fluctuate(sales, batch.seen)
        tokens = self._coarsen(tokens, batch.seen)
        mask = padding_mask(_then_visible(patches(batch.seen[..., None], self.patch).amax(-1), tokens))
        tokens, steps = self._add_streams(batch, sales, tokens, steps, mask)
        decoded = self._decode(tokens, mask, steps.shape[1])
        if self.rectifier is not None:
            decoded = decoded * self.rectifier(discrepancies)[..., None]
        steps = steps + decoded
        prediction = self.head(self.after(steps, self.feed_forward(steps)), batch)
        if not discrepancies:
            return prediction
        discrepancy = torch.stack(discrepancies).mean(0)[:, : batch.seen.shape[1]]
        return replace(prediction, notes={"discrepancy": discrepancy})

    def loss(self, batch: Inputs, prediction: Prediction) -> Tensor:
        """Forecast error alone gives the discrepancy no direction, so it is also drawn to the surprise."""
        loss = super().loss(batch, prediction)
        if not (self.guidance and prediction.notes):
            return loss
        wanted = surprise(batch.sales, batch.seen, self.season).square() / 2
        error = prediction.notes["discrepancy"].log1p() - wanted.log1p()
        return loss + self.guidance * weighted_mean(error.square(), batch.seen * batch.served[:, None])


def _then_visible(seen: Tensor, tokens: Tensor) -> Tensor:
    """[B, tokens]: `seen` for the context's tokens, and one for the horizon's."""
    return functional.pad(seen, (0, tokens.shape[1] - seen.shape[1]), value=1.0)
