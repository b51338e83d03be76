"""The blended forecast from the cutoff, kept in scratch until the levels are reconciled."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial

from pydantic import BaseModel

from rayforecast.forecasting.cells import CellShares
from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.launches import Launches
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.forecasting.path import Blended, BlendedStore
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder


class Inference(BaseModel):
    folder: str
    origin: int
    series_by_model: dict[str, int]
    """How many series each model forecast."""
    has_launches: bool = False

    def prepared(self, members: Members) -> Members:
        """`members` with the forecasts of cells and of launches that this stage made."""
        relations, folder = members.relations, Folder(self.folder)
        maps = {name: each for name, each in relations.maps.items() if name in members.configs}
        shares = {
            name: CellShares(relations.spec, each, folder / "cells" / name) for name, each in maps.items()
        }
        launches = Launches(
            folder / "launches", [self.origin] * self.has_launches, relations.dataset.whole_numbers
        )
        return replace(members, shares=shares, launches=launches)

    def read(self, shard: int) -> Blended:
        return BlendedStore(Folder(self.folder)).read(shard, self.origin)

    @property
    def details(self) -> Folder:
        """Files that are published with the run as they are."""
        return Folder(self.folder) / "details"


class _ShardForecaster:
    def __init__(self, members: Members, blend: Blend, folder: Folder) -> None:
        self.forecaster, self.blend, self.store = Forecaster(members), blend, BlendedStore(folder)
        self.relations = members.relations

    def __call__(self, shard: int) -> Counter[str]:
        blended = Blended.of(self.forecaster(shard, self.relations.read(shard)), self.blend)
        self.store.write(shard, self.relations.dataset.timeline.length, blended)
        return Counter(blended.model_names(self.blend.name).to_pylist())


def forecast_series(members: Members, blend: Blend, folder: Folder, workers: Workers) -> Inference:
    dataset = members.relations.dataset
    members = members.with_cells([dataset.timeline.length], folder / "cells", workers)
    members = members.with_launches([dataset.timeline.length], folder / "launches", workers)
    build = partial(_ShardForecaster, members, blend, folder)
    counts = sum(members.apply("Forecasting", build, dataset.shards, workers), Counter[str]())
    inference = Inference(folder=folder.uri, origin=dataset.timeline.length, series_by_model=counts)
    inference.has_launches = bool(members.launches and members.launches.origins)
    for shares in members.shares.values():
        shares.publish(inference.details)
    return inference
