"""Prepares what models declare that they need, and hands each its own view of a shard."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from rayforecast.job.data import DataSpec
from rayforecast.models.options import Needs
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.linked import LinkedPanel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_demand
from rayforecast.relations.cointegration.stage import SubsetSummary, find_subsets, read_subsets
from rayforecast.relations.hierarchy.links import link_shards, read_linked
from rayforecast.relations.maps.grid import Frame
from rayforecast.relations.maps.stage import Maps, build_maps


class Relations(BaseModel):
    """Where the prepared data is. The dictionaries are by model."""

    dataset: Dataset
    spec: DataSpec
    folder: str
    needs: dict[str, Needs]
    subsets: dict[str, SubsetSummary] = {}
    maps: dict[str, Maps] = {}

    def subsets_folder(self, model: str) -> Folder:
        return Folder(self.folder) / f"subsets-{model}"

    def read(self, shard: int) -> LinkedPanel:
        if not any(need.totals for need in self.needs.values()):
            return replace(LinkedPanel.alone(read_demand(self.dataset, shard)), shard=shard)
        return read_linked(self.dataset, shard, Folder(self.folder) / "links")

    def view(self, model: str, linked: LinkedPanel, rows: np.ndarray | None = None) -> LinkedPanel:
        """`linked`, which is a shard or only those `rows` of it, as a model of series sees it."""
        subsets = read_subsets(self.subsets_folder(model), linked.shard) if model in self.subsets else None
        if subsets is not None and rows is not None:
            subsets = subsets.among(rows)
        return replace(
            linked, parents=linked.parents if self.needs.get(model, Needs()).parents else (), subsets=subsets
        )


def prepare_relations(
    dataset: Dataset,
    spec: DataSpec,
    needs: dict[str, Needs],
    folder: Folder,
    cache: Folder,
    workers: Workers,
    frames: dict[str, Frame] | None = None,
) -> Relations:
    """With the `frames` of trained models, only what a forecast from the cutoff needs is prepared."""
    relations = Relations(dataset=dataset, spec=spec, folder=folder.uri, needs=needs)
    if any(need.totals for need in needs.values()):
        link_shards(dataset, spec, folder / "links", workers, any(need.parents for need in needs.values()))
    timeline, training = dataset.timeline, frames is None
    for model, need in needs.items():
        if blocks := need.blocks:
            relations.subsets[model] = find_subsets(
                dataset,
                spec,
                relations.subsets_folder(model),
                cache / ("subsets" if training else "latest-subsets") / model,
                workers,
                block_size=blocks.size,
                window=blocks.window,
                stride=blocks.stride,
                periods=timeline.length if training else 1,
            )
        if need.grid:
            frame, maps = (frames or {}).get(model), folder / f"maps-{model}"
            relations.maps[model] = build_maps(dataset, spec, need.grid, frame, maps, workers)
    return relations
