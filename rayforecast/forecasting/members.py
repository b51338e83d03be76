"""Every model's forecast of one shard from one origin."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from rayforecast.forecasting.availability import members_as_planned
from rayforecast.forecasting.cells import CellShares, share_cells
from rayforecast.forecasting.context import ShardContext
from rayforecast.forecasting.ensemble.blend import MemberForecasts
from rayforecast.forecasting.launches import Launches, forecast_launches
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import Model, ModelForecast, build_model
from rayforecast.models.forecast import Forecast
from rayforecast.models.launches.handover import ShardLaunches
from rayforecast.models.registry import FALLBACK
from rayforecast.panel.kinds import classify
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.promotions import promoted_periods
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
    shares: dict[str, CellShares] = field(default_factory=dict)
    launches: Launches | None = None

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantile levels, which all members share."""
        return next(iter(self.configs.values())).levels

    def load(self, name: str) -> Model:
        config = self.configs[name]
        saved = self.files.read_bytes(config.file) if config.file else None
        model = build_model(config, saved, reserved_device() if config.needs.accelerator else "cpu")
        if wanted := config.needs.pretrained:
            model.load_pretrained(locate(name, wanted)[0])
        return model

    def plain_forecast(self, name: str, panel: Panel) -> Forecast:
        """From a model that needs no training, whether or not it is a member."""
        config = ModelConfig.plain(name, panel.timeline.frequency, panel.timeline.horizon, self.levels)
        return build_model(config).predict(LinkedPanel.alone(panel)).forecast

    def apply(
        self, label: str, build: Callable[[], Callable[[T], R]], items: Sequence[T], workers: Workers
    ) -> list[R]:
        """`build()` on each item. Actors take seconds to start, so only models that need them get them."""
        if any(config.needs.accelerator for config in self.configs.values()):
            return workers.actors(label, build, items, gpu=True)
        return workers.map(label, partial(_build_and_call, build), items)

    def with_cells(self, origins: list[int], folder: Folder, workers: Workers) -> Members:
        """These members, once those whose rows are the cells of maps have forecast them from `origins`."""
        dataset, spec, shares = self.relations.dataset, self.relations.spec, {}
        for name, maps in self.relations.maps.items():
            if name in self.configs:
                load = partial(self.load, name)
                shares[name] = share_cells(
                    dataset, spec, maps, origins, load, self._cell_baseline, folder / name, workers
                )
        return replace(self, shares=shares)

    def with_launches(self, origins: list[int], folder: Folder, workers: Workers) -> Members:
        """These members, once the series with little or no history have been forecast from `origins`."""
        dataset, spec = self.relations.dataset, self.relations.spec
        return replace(self, launches=forecast_launches(dataset, spec, origins, folder, workers))

    def launches_of(self, shard: int, origin: int) -> ShardLaunches | None:
        return self.launches.read(shard, origin, self.levels) if self.launches else None

    def _cell_baseline(self, shard: int, past: Panel) -> Forecast:
        response, adjustment = self.relations.effects(shard, past, keep=True)
        adjusted = adjustment.divide(response.remove(LinkedPanel.alone(past))[0]).panel
        return self.plain_forecast(FALLBACK, adjusted).times(adjustment.ahead)


def _build_and_call(build: Callable[[], Callable[[T], R]], item: T) -> R:
    return build()(item)


class Forecaster:
    """The members, loaded once for each actor."""

    def __init__(self, members: Members) -> None:
        self.members = members
        self.models = {name: members.load(name) for name in members.configs if name not in members.shares}

    def __call__(self, shard: int, past: LinkedPanel) -> MemberForecasts:
        """From the end of `past`, which is `shard` up to some origin."""
        return self.forecast(shard, past, self.context(shard, past))

    def context(self, shard: int, past: LinkedPanel) -> ShardContext:
        relations, origin = self.members.relations, past.panel.timeline.length
        # Drivers and scenarios need the cutoff's again.
        keep = origin == relations.dataset.timeline.length and bool(relations.spec.known)
        response, adjustment = relations.effects(shard, past.panel, keep)
        return ShardContext(response, adjustment, self.members.launches_of(shard, origin))

    def of_whole_shard(
        self, past: LinkedPanel, context: ShardContext, rows: np.ndarray
    ) -> dict[str, ModelForecast]:
        """Those `rows`, from the models that learn from the whole shard, which `past` is."""
        names = [name for name in self.models if self.members.configs[name].needs.whole_shard]
        if not names:
            return {}
        adjusted = context.adjustment.divide(context.response.remove(past)[0])
        return {name: self.models[name].predict(adjusted).take(rows) for name in names}

    def forecast(
        self,
        shard: int,
        past: LinkedPanel,
        context: ShardContext,
        ready: dict[str, ModelForecast] | None = None,
    ) -> MemberForecasts:
        """`past` holds the rows that `context` is for. If those are not all, `ready` is `of_whole_shard`."""
        members, relations, origin = self.members, self.members.relations, past.panel.timeline.length
        (neutral, priced), adjustment = context.response.remove(past), context.adjustment
        adjusted, found = adjustment.divide(neutral), {}
        for name, model in self.models.items():
            own = (ready or {}).get(name) or model.predict(
                relations.view(name, shard, adjusted, context.rows).until(origin)
            )
            found[name] = replace(own, forecast=own.forecast.times(adjustment.ahead))
        panel = adjusted.panel

        def fallback(rows: np.ndarray) -> Forecast:
            if FALLBACK in found:
                return found[FALLBACK].forecast.take(rows)
            plain = members.plain_forecast(FALLBACK, panel.take(np.flatnonzero(rows)))
            return plain.times(adjustment.ahead[rows])

        for name, shares in members.shares.items():
            base = fallback(np.ones(len(panel), bool))
            found[name] = ModelForecast(*shares.apply(origin, panel.series, base))
        masks = []
        for each in found.values():
            if each.served is not None:
                masks.append(each.served)
                each.forecast.put(~each.served, fallback(~each.served))
        used_fallback = ~np.any(masks, axis=0) if masks else np.zeros(len(panel), bool)
        given = MemberForecasts(
            Forecast.stack([found[name].forecast for name in members.configs]),
            classify(panel.sales, panel.timeline.season),
            used_fallback,
            fallback(used_fallback),
            adjustment.change(),
            promoted_periods(past.panel),
            {name: note for each in found.values() for name, note in each.notes.items()},
        )
        if context.response.terms:
            given = given.at_planned_prices(priced, past.panel.sellable(slice(origin, None)))
        return members_as_planned(given, past.panel, context.launches)
