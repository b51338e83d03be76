"""The blended forecast from the cutoff, kept in scratch until the levels are reconciled."""

from __future__ import annotations

from collections import Counter
from functools import partial

import numpy as np
from pydantic import BaseModel

from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.forecasting.path import Blended, BlendedStore
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder


class Inference(BaseModel):
    folder: str
    origin: int
    series_by_model: dict[str, int]
    """How many series each model forecast."""

    def read(self, shard: int) -> Blended:
        return BlendedStore(Folder(self.folder)).read(shard, self.origin)

    def replaced(self, shard: int) -> np.ndarray:
        """[N, recent periods]: what was added to sales that were taken for one-offs."""
        return Folder(self.folder).read_arrays(_replaced_file(shard))["replaced"]

    @property
    def details(self) -> Folder:
        """Files that are published with the run as they are."""
        return Folder(self.folder) / "details"


def _replaced_file(shard: int) -> str:
    return f"replaced-{shard}.safetensors"


class _ShardForecaster:
    def __init__(self, members: Members, blend: Blend, folder: Folder) -> None:
        self.forecaster, self.blend, self.store = Forecaster(members, folder), blend, BlendedStore(folder)
        self.relations = members.relations

    def __call__(self, shard: int) -> Counter[str]:
        adjusted = self.forecaster.adjust(self.relations.read(shard))
        blended = Blended.of(self.forecaster(adjusted), self.blend)
        self.store.write(shard, self.relations.dataset.timeline.length, blended)
        replaced = np.zeros((len(blended.kinds), 1)) if adjusted.replaced is None else adjusted.replaced
        self.store.folder.write_arrays(_replaced_file(shard), {"replaced": replaced})
        return Counter(blended.model_names(self.blend.name).to_pylist())


def forecast_series(members: Members, blend: Blend, folder: Folder, workers: Workers) -> Inference:
    dataset = members.relations.dataset
    members.prepare([dataset.timeline.length], folder, workers)
    build = partial(_ShardForecaster, members, blend, folder)
    counts = sum(members.apply("Forecasting", build, dataset.shards, workers), Counter[str]())
    inference = Inference(folder=folder.uri, origin=dataset.timeline.length, series_by_model=counts)
    for model in members.chain_wide(folder).values():
        model.publish(inference.details)
    return inference
