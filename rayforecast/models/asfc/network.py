"""An encoder, ConvLSTM layers with spatial attention, a decoder and a read-out, over maps of cells.

A batch's rows are the cells of its maps, row by row.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from rayforecast.models.asfc.layers import CellAttention, ConvLSTM, decoder, encoder
from rayforecast.models.asfc.options import CORRECTION, ASFCOptions
from rayforecast.models.asfc.surprises import BASE_FEATURES, FLOOR, base_features, surprises
from rayforecast.models.layers.embedding import CovariateFeatures, StepEmbedding, patches, sales_features
from rayforecast.models.layers.head import Head, bounded_factor
from rayforecast.models.network import Inputs, Network, Prediction, Shape, deviance, weighted_mean

SALES = 3
"""The channels of one period's sales."""
STEP_CHANNELS = 8
"""What the read-out gives each cell for each step of the horizon."""


class ASFC(Network):
    """With `corrects` it reads only the baseline's errors. A calendar or a cell's place would let it
    memorise the few hundred dates of a history, and the baseline has had its say on both."""

    def __init__(self, options: ASFCOptions, shape: Shape) -> None:
        super().__init__(options, shape)
        width, kernel, wrapped = options.width, options.kernel, options.encoder_decoder
        self.side, self.patch, self.total_weight = options.cells, options.patch, options.total_weight
        self.corrects = options.corrects
        self.covariates = None if options.corrects else CovariateFeatures(shape, ("known",))
        known = self.covariates.size if self.covariates else 0
        # Each period's sales, the covariates' means over the patch, and two for the cell's size.
        channels = SALES * self.patch + known + 2
        self.encoder = encoder(channels, width, kernel) if wrapped else nn.Identity()
        self.layers = nn.ModuleList(
            ConvLSTM(
                width if wrapped or number else channels,
                width,
                kernel,
                CellAttention(width, options.attention_units) if options.attention else None,
            )
            for number in range(options.layers)
        )
        self.decoder = decoder(width, kernel) if wrapped else nn.Identity()
        self.dropout = nn.Dropout(options.dropout)
        self.read_out = nn.Linear(width, shape.horizon * STEP_CHANNELS)
        self.future = None if options.corrects else StepEmbedding(shape, known, 2 * width)
        state = STEP_CHANNELS + (BASE_FEATURES if options.corrects else 2 * width)
        self.head = Head(options, shape, state, 4 * width, corrects=options.corrects)

    def _by_map(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.side**2))

    def _sequence(self, batch: Inputs, covariates: Tensor) -> Tensor:
        """[steps, maps, channels, rows, columns]; zero in cells that are not served."""
        scale, served = self._by_map(batch.scale * batch.served), self._by_map(batch.served)
        usual = scale.sum(1, keepdim=True) / served.sum(1, keepdim=True).clamp_min(1)
        size = (scale / usual.clamp_min(1e-12)).reshape(-1, 1, 1)
        # Sales on the cell's own scale show a change, and on the map's scale how much that change weighs.
        if self.corrects:
            sales = surprises(batch, size)
        else:
            sales = torch.cat([sales_features(batch), (batch.sales[..., None] * size).log1p()], -1)
        known = covariates[:, : batch.sales.shape[1]] * batch.seen[..., None]
        periods = patches(torch.cat([sales, known], -1), self.patch).unflatten(2, (self.patch, -1))
        fixed = torch.cat([size.log1p(), torch.ones_like(size)], -1).expand(-1, periods.shape[1], -1)
        cells = torch.cat([periods[..., :SALES].flatten(2), periods[..., SALES:].mean(2), fixed], -1)
        cells = cells * batch.served[:, None, None]
        return cells.unflatten(0, (-1, self.side, self.side)).permute(3, 0, 4, 1, 2)

    def forward(self, batch: Inputs) -> Prediction:
        covariates = self.covariates(batch) if self.covariates else batch.calendar[..., :0]
        maps = self._sequence(batch, covariates)
        maps = self.encoder(maps.flatten(0, 1)).unflatten(0, maps.shape[:2])
        occupied = self._by_map(batch.served) > 0
        for number, layer in enumerate(self.layers):
            # Without the residual, little of the input survives a deep stack.
            maps = layer(maps, occupied) + (maps if number else 0)
        cells = self.decoder(maps[-1]).permute(0, 2, 3, 1).flatten(0, 2)
        spatial = self.read_out(self.dropout(cells)).unflatten(1, (-1, STEP_CHANNELS))
        if self.future:
            return self.head(torch.cat([self.future(batch, covariates), spatial], -1), batch)
        base = batch.expected[:, -spatial.shape[1] :]
        raw = self.head.raw(torch.cat([base_features(base, batch), spatial], -1))
        factor = bounded_factor(raw[..., 0])
        mean = (base * factor).clamp_min(FLOOR)
        return replace(self.head.spread(mean, raw[..., 1:], batch), notes={CORRECTION: factor})

    def loss(self, batch: Inputs, prediction: Prediction) -> Tensor:
        if self.corrects:
            batch = replace(batch, weight=batch.weight * (1 - batch.held_out))
        return super().loss(batch, prediction) + self.total_weight * self._total_loss(batch, prediction)

    def _total_loss(self, batch: Inputs, prediction: Prediction) -> Tensor:
        """The loss of each map's total. Errors that its cells share are small in each, but do not cancel."""
        scale = self._by_map(batch.scale[:, None] * (batch.weight > 0))
        shares = scale / scale.sum(1, keepdim=True).clamp_min(1e-12)
        mean, target = ((self._by_map(values) * shares).sum(1) for values in (prediction.mean, batch.target))
        if self.criterion == "deviance":
            errors = deviance(mean, target)
        else:
            errors = (mean - target).square() if self.criterion == "mse" else (mean - target).abs()
        return weighted_mean(errors, self._by_map(batch.weight).sum(1))
