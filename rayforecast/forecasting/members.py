"""Every model's forecast of one shard from one origin."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from rayforecast.effects.availability import Availability
from rayforecast.effects.chain import Adjusted, EffectChain, after_blending
from rayforecast.forecasting.cells import CellModel
from rayforecast.forecasting.chain_wide import ChainWideModel
from rayforecast.forecasting.ensemble.blend import MemberForecasts
from rayforecast.forecasting.ensemble.distribution import widen_short
from rayforecast.forecasting.launches import LaunchModel
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import Model, ModelForecast, build_model, plain_forecast
from rayforecast.models.forecast import Forecast
from rayforecast.models.registry import FALLBACK, REFERENCE
from rayforecast.panel.kinds import KINDS, LAUNCH, classify
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.device import reserved_device
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.pretrained import locate
from rayforecast.relations.prepared import Relations

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Members:
    """The models of a blend, and where their files are. Small enough to send to any worker."""

    configs: dict[str, ModelConfig]
    files: Folder
    relations: Relations
    effects: EffectChain

    @classmethod
    def of(
        cls, configs: dict[str, ModelConfig], files: Folder, relations: Relations, effects: EffectChain
    ) -> Members:
        """With effects that know how much history these models read."""
        read = max(config.periods_read for config in configs.values())
        return cls(configs, files, relations, replace(effects, read=read))

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantile levels, which all members share."""
        return next(iter(self.configs.values())).levels

    def without(self, names: Collection[str]) -> Members:
        return replace(self, configs={name: each for name, each in self.configs.items() if name not in names})

    def load(self, name: str) -> Model:
        config = self.configs[name]
        saved = self.files.read_bytes(config.file) if config.file else None
        model = build_model(config, saved, reserved_device() if config.needs.accelerator else "cpu")
        if wanted := config.needs.pretrained:
            model.load_pretrained(locate(name, wanted)[0])
        return model

    def chain_wide(self, folder: Folder) -> dict[str, ChainWideModel]:
        """The models that must be prepared over all shards, with their results in `folder`."""
        relations, timeline = self.relations, self.relations.dataset.timeline
        found: dict[str, ChainWideModel] = {
            name: CellModel(config, relations, folder, self.effects, partial(self.load, name))
            for name, config in self.configs.items()
            if config.needs.grid
        }
        if relations.spec.assortment:
            config = ModelConfig.plain(LAUNCH, timeline.frequency, timeline.horizon, self.levels)
            found[LAUNCH] = LaunchModel(config, relations, folder)
        return found

    def prepare(self, origins: list[int], folder: Folder, workers: Workers) -> None:
        for model in self.chain_wide(folder).values():
            model.prepare(origins, workers)

    def apply(
        self, label: str, build: Callable[[], Callable[[T], R]], items: Sequence[T], workers: Workers
    ) -> list[R]:
        """`build()` on each item. An actor takes seconds to start and import, which only a GPU repays."""
        if any(config.needs.accelerator for config in self.configs.values()) and workers.uses_gpus():
            return workers.actors(label, build, items, gpu=True)
        return workers.map(label, partial(_build_and_call, build), items)


def _build_and_call(build: Callable[[], Callable[[T], R]], item: T) -> R:
    return build()(item)


class Forecaster:
    """The members, loaded. `prepared` is the folder that `Members.prepare` was given."""

    def __init__(self, members: Members, prepared: Folder) -> None:
        self.members, wide = members, members.chain_wide(prepared)
        self.models = {name: members.load(name) for name in members.configs if name not in wide} | wide

    def adjust(self, past: LinkedPanel) -> Adjusted:
        relations = self.members.relations
        # Drivers and scenarios need the cutoff's effects again.
        keep = past.panel.timeline == relations.dataset.timeline and bool(relations.spec.known)
        return self.members.effects.fit(past, keep).remove(past)

    def __call__(self, whole: Adjusted, rows: np.ndarray | None = None) -> MemberForecasts:
        """Of a shard, or of those `rows` of it, from the end of its history."""
        panel = whole.linked.panel
        if panel.succession is None:
            return self._forecast(whole, rows)
        wanted = np.arange(len(panel)) if rows is None else rows
        carriers, on_sale = (
            panel.succession.carrier[wanted],
            panel.sellable(slice(panel.timeline.length, None)),
        )
        needed = np.union1d(wanted, carriers)
        found = self._forecast(whole, None if rows is None else needed)
        found = found.take(np.searchsorted(needed, carriers), on_sale[wanted])
        return replace(found, factors=found.factors | {Availability.name: on_sale[wanted].astype(np.float32)})

    def _forecast(self, whole: Adjusted, rows: np.ndarray | None) -> MemberForecasts:
        own = whole if rows is None else whole.take(rows)
        found = {name: self._predict(name, whole, own, rows) for name in self.models}
        panel, members = own.linked.panel, [found[name].forecast for name in self.members.configs]

        def fall_back(chosen: np.ndarray) -> Forecast:
            if FALLBACK in found:
                return found[FALLBACK].forecast.take(chosen)
            some = own.take(np.flatnonzero(chosen))
            return plain_forecast(FALLBACK, some.linked.panel, self.members.levels).times(*some.restoring())

        masks = []
        for each in found.values():
            if each.served is not None:
                alone = len(members) == 1 or each.skipped is None
                masks.append(each.served if alone else each.served | each.skipped)
                each.forecast.put(~each.served, fall_back(~each.served))
        used_fallback = ~np.any(masks, axis=0) if masks else np.zeros(len(panel), bool)
        fallback, kinds = fall_back(used_fallback), classify(panel.sales, panel.timeline.season)
        periods = (~np.isnan(panel.sales)).sum(axis=1)
        for forecast in members:
            widen_short(forecast, periods, self.members.levels)
        widen_short(fallback, periods[used_fallback], self.members.levels)
        for each in found.values():
            if each.share is not None:
                for forecast in members:
                    forecast.mix_in(each.forecast, each.share)
                fallback.mix_in(each.forecast.take(used_fallback), each.share[used_fallback])
                kinds[each.share == 1] = KINDS.index(LAUNCH)
        notes = {name: note for each in found.values() for name, note in each.notes.items()}
        skipped = {name: x.skipped for name, x in found.items() if x.skipped is not None and x.skipped.any()}
        given = MemberForecasts(
            Forecast.stack(members), kinds, used_fallback, fallback, own.factors, notes, skipped
        )
        return given.stood_in(list(self.members.configs), panel.timeline.frequency.has_weekdays)

    def reference(self, past: Panel, adjusted: Adjusted) -> Forecast:
        """The reference model's forecast of plain sales. Like every member, it knows what is on sale."""
        on_sale = adjusted.factors.get(Availability.name, np.ones((1, 1)))
        forecast = plain_forecast(REFERENCE, past, self.members.levels).times(on_sale)
        for name in self.models.keys() - self.members.configs.keys():
            if (found := self._predict(name, adjusted, adjusted, None)).share is not None:
                forecast.mix_in(found.forecast.times(after_blending(adjusted.factors)), found.share)
        return forecast

    def _predict(self, name: str, whole: Adjusted, own: Adjusted, rows: np.ndarray | None) -> ModelForecast:
        model, origin = self.models[name], own.linked.panel.timeline.length
        if rows is not None and model.needs.whole_shard:
            found = model.predict(whole.linked).take(rows)
        else:
            found = model.predict(self.members.relations.view(name, own.linked, rows).until(origin))
        return replace(found, forecast=found.forecast.times(*own.restoring(found.included)))
