"""What every model does, whether it is a baseline, a network, a tree or a pretrained model.

1. Its options say what it needs (`ModelOptions.needs`), and the pipeline prepares that.
2. It is fitted, perhaps to nothing.
3. It saves and loads itself as bytes, without pickle.
4. It turns a panel into a forecast.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rayforecast.models.config import ModelConfig
from rayforecast.models.forecast import Forecast
from rayforecast.models.options import Needs
from rayforecast.models.registry import model_class
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel


class TrainingData(Protocol):
    """The shards that a model learns from. They are read one at a time, as all may not fit in memory."""

    @property
    def sizes(self) -> list[int]:
        """The rows of each shard."""

    def until(self, shard: int, end: int) -> LinkedPanel:
        """A shard as it was when `end` periods had passed."""


@dataclass(frozen=True)
class ModelForecast:
    forecast: Forecast
    served: np.ndarray | None = None
    """bool [N]: the fallback model forecasts the other series. None from a model that serves any series."""
    notes: dict[str, np.ndarray] = field(default_factory=dict)
    """[N, periods] each: figures about the latest periods of history, published under `details/`."""
    included: tuple[str, ...] = ()
    """The effects that the model has put back by itself."""
    share: np.ndarray | None = None
    """[N], from a model outside the blend: its share of every member's forecast of each series."""
    skipped: np.ndarray | None = None
    """bool [N]: those of the series not served that it had no time for. The other members forecast them."""

    def take(self, rows: np.ndarray) -> ModelForecast:
        by_series = self.served, self.share, self.skipped
        served, share, skipped = (None if each is None else each[rows] for each in by_series)
        notes = {name: each[rows] for name, each in self.notes.items()}
        return ModelForecast(self.forecast.take(rows), served, notes, self.included, share, skipped)


class Model(ABC):
    """A model that learns nothing defines only `predict`."""

    def __init__(self, config: ModelConfig, device: str = "cpu") -> None:
        self.config, self.device = config, device

    @property
    def needs(self) -> Needs:
        return self.config.needs

    def fit(self, data: TrainingData, end: int, seed: int, steps: int) -> None:  # noqa: B027
        """Learn from the first `end` periods, in one task. Called if the model `needs().training`.

        `steps` is the effort to spend, as the optimiser steps that a network would take.
        """

    def save(self) -> bytes:
        """What `fit` learnt. It is stored if the model's registry entry names a file suffix."""
        return b""

    def load(self, saved: bytes) -> None:  # noqa: B027
        """Take up what `save` gave."""

    def load_pretrained(self, folder: str) -> None:  # noqa: B027
        """Read the weights in a local folder. Called if the model `needs().pretrained`."""

    @abstractmethod
    def predict(self, linked: LinkedPanel) -> ModelForecast:
        """Forecast every row from the end of the panel's history, at `config.levels`."""


def build_model(config: ModelConfig, saved: bytes | None = None, device: str = "cpu") -> Model:
    model: Model = model_class(config.name)(config, device)
    if saved is not None:
        model.load(saved)
    return model


def plain_forecast(name: str, panel: Panel, levels: tuple[float, ...]) -> Forecast:
    """From a model that needs no training, with its default options."""
    config = ModelConfig.plain(name, panel.timeline.frequency, panel.timeline.horizon, levels)
    return build_model(config).predict(LinkedPanel.alone(panel)).forecast
