"""A network from its config, and its inputs from a batch."""

from __future__ import annotations

import numpy as np
import torch

from rayforecast.models.config import ModelConfig
from rayforecast.models.network import FactorShape, Inputs, Network, Shape
from rayforecast.models.registry import network_class
from rayforecast.panel.batch import Batch


def shape_of(config: ModelConfig, sample: Batch[np.ndarray]) -> Shape:
    encoding = config.encoding
    factors = {
        role: FactorShape(getattr(sample, role).numbers.shape[-1], getattr(encoding, role).slots())
        for role in ("static", "known", "observed", "events")
    }
    return Shape(
        horizon=encoding.horizon,
        season=encoding.season,
        levels=config.levels,
        summary=sample.summary.shape[-1],
        profile=sample.profile.shape[-1],
        shared=sample.shared.shape[-1],
        calendar=sample.calendar.shape[-1],
        parents=tuple(encoding.parents[: sample.parents.shape[1]]),
        plans=sample.plans.shape[-1],
        **factors,
    )


def build_network(config: ModelConfig, sample: Batch[np.ndarray]) -> Network:
    """An untrained network for batches like `sample`."""
    return network_class(config.name)(config.settings, shape_of(config, sample))


def as_inputs(batch: Batch[np.ndarray], device: str = "cpu") -> Inputs:
    return batch.convert(lambda array: torch.from_numpy(array).to(device))


def mixed_precision(device: str) -> torch.autocast:
    """Half precision on a GPU. A CPU stays in float32, so that a seed gives the same run on any."""
    if not device.startswith("cuda"):
        return torch.autocast("cpu", enabled=False)
    native = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda", torch.bfloat16 if native else torch.float16)
