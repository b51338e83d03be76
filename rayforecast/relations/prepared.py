"""Prepares what models declare that they need, and hands each its own view of a shard."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel

from rayforecast.effects.calendar.adjustment import Adjustment, adjust
from rayforecast.effects.prices.response import PriceResponse, fit_response
from rayforecast.effects.stock_outs import with_lower_bounds
from rayforecast.job.data import DataSpec
from rayforecast.models.options import Needs
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard, shard_name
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
    adjusted: bool = False
    """Whether models see sales through the retail calendar's adjustment."""

    @property
    def _estimates(self) -> Folder:
        """Later stages write here, so it is beside this stage's folder, which is finished by then."""
        return Folder(f"{self.folder}-estimates")

    def subsets_folder(self, model: str) -> Folder:
        return Folder(self.folder) / f"subsets-{model}"

    def read(self, shard: int) -> LinkedPanel:
        if not any(need.totals for need in self.needs.values()):
            return LinkedPanel.alone(with_lower_bounds(read_shard(self.dataset, shard)))
        return read_linked(self.dataset, shard, Folder(self.folder) / "links")

    def view(
        self, model: str, shard: int, linked: LinkedPanel, rows: np.ndarray | None = None
    ) -> LinkedPanel:
        """`linked`, which is that shard or only those `rows` of it, as a model of series sees it."""
        subsets = read_subsets(self.subsets_folder(model), shard) if model in self.subsets else None
        if subsets is not None and rows is not None:
            subsets = subsets.among(rows)
        return replace(
            linked, parents=linked.parents if self.needs.get(model, Needs()).parents else (), subsets=subsets
        )

    def effects(self, shard: int, past: Panel, keep: bool = False) -> tuple[PriceResponse, Adjustment]:
        """The response to prices, and then the retail calendar of the sales with that removed.

        `past` is the shard up to some origin. `keep`: store both for the next who asks.
        """
        response = self._response(shard, past, keep)
        return response, self._adjustment(shard, past, response, keep)

    def _response(self, shard: int, past: Panel, keep: bool) -> PriceResponse:
        if not self.spec.price:
            return PriceResponse.none(past)
        folder, name = self._estimates / "responses", f"{shard_name(shard)}-{past.timeline.length}"
        if folder.exists(name):
            return PriceResponse.from_arrays(folder.read_arrays(name))
        found = fit_response(past, self.spec)
        if keep:
            folder.write_arrays(name, found.arrays())
        return found

    def _adjustment(self, shard: int, past: Panel, response: PriceResponse, keep: bool) -> Adjustment:
        if not self.adjusted:
            return Adjustment.none(past)
        folder, name = self._estimates / "adjustments", f"{shard_name(shard)}-{past.timeline.length}"
        if folder.exists(name):
            return Adjustment(**folder.read_arrays(name))
        found = adjust(response.remove(LinkedPanel.alone(past))[0].panel, self.spec)
        if keep:
            folder.write_arrays(name, found._asdict())
        return found

    def feed(self, model: str) -> SeriesFeed | Maps:
        return self.maps.get(model) or SeriesFeed(self, model)


@dataclass(frozen=True)
class SeriesFeed:
    relations: Relations
    model: str

    @property
    def spec(self) -> DataSpec:
        return self.relations.spec

    @property
    def sizes(self) -> list[int]:
        return self.relations.dataset.shard_sizes

    @property
    def unshifted(self) -> list[int]:
        return list(self.relations.dataset.shards)

    def read(self, shard: int) -> LinkedPanel:
        return self.relations.view(self.model, shard, self.relations.read(shard))

    def until(self, shard: int, end: int) -> LinkedPanel:
        past = self.read(shard).until(end)
        response, adjustment = self.relations.effects(shard, past.panel, keep=True)
        return adjustment.divide(response.remove(past)[0], for_training=True)


def prepare_relations(
    dataset: Dataset,
    spec: DataSpec,
    needs: dict[str, Needs],
    folder: Folder,
    cache: Folder,
    workers: Workers,
    frames: dict[str, Frame] | None = None,
    adjusted: bool = True,
) -> Relations:
    """With the `frames` of trained models, only what a forecast from the cutoff needs is prepared."""
    relations = Relations(dataset=dataset, spec=spec, folder=folder.uri, needs=needs, adjusted=adjusted)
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
