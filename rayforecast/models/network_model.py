"""Any network, behind the contract of a model.

It has no `fit` of its own: `training/loop.py` fits all of a job's networks together, on Ray Train, and gives
the weights that `load` takes.
"""

from __future__ import annotations

import numpy as np
import safetensors.torch
import torch

from rayforecast.models.build import as_inputs, build_network, mixed_precision
from rayforecast.models.contract import Model, ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.models.network import Network, Prediction
from rayforecast.panel.batch import Batch
from rayforecast.panel.linked import LinkedPanel

CPU_ROWS, GPU_ROWS = 256, 4096


class NetworkModel(Model):
    _weights: bytes
    _network: Network | None
    """Built at the first batch, whose sizes it takes."""

    def save(self) -> bytes:
        return self._weights

    def load(self, saved: bytes) -> None:
        self._weights, self._network = saved, None

    def _predict(self, batch: Batch[np.ndarray]) -> Prediction:
        if self._network is None:
            self._network = build_network(self.config, batch)
            self._network.load_state_dict(safetensors.torch.load(self._weights))
            self._network.to(self.device).eval()
        with torch.no_grad(), mixed_precision(self.device):
            return self._network(as_inputs(batch, self.device))

    def predict(self, linked: LinkedPanel) -> ModelForecast:
        windows = self.config.windows(linked, linked.panel.timeline.length)
        count, horizon = len(linked.panel), self.config.encoding.horizon
        forecast = Forecast.zeros(count, horizon, len(self.config.levels))
        served, notes = np.zeros(count, bool), dict[str, np.ndarray]()
        size = max((CPU_ROWS if self.device == "cpu" else GPU_ROWS) // windows.blocks.shape[1], 1)
        for first in range(0, len(windows.blocks), size):
            blocks = np.arange(first, min(first + size, len(windows.blocks)))
            batch = windows.batch(blocks, np.full(len(blocks), windows.end))
            prediction = self._predict(batch)
            found = Forecast(_array(prediction.mean), _array(prediction.quantiles))
            mean, quantiles = found.times(batch.scale[:, None])
            good = (
                (batch.served > 0) & np.isfinite(mean).all(axis=1) & np.isfinite(quantiles).all(axis=(1, 2))
            )
            rows = windows.blocks[blocks].ravel()[good]
            forecast.put(rows, Forecast(np.maximum(mean[good], 0), np.maximum(quantiles[good], 0)))
            served[rows] = True
            for name, note in prediction.notes.items():
                if name not in notes:
                    notes[name] = np.zeros((count, note.shape[1]), np.float32)
                notes[name][rows] = _array(note)[good]
        return ModelForecast(forecast, served, notes)


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.float().cpu().numpy()
