"""The training stage as the driver sees it: configure every model, and fit those that learn."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import BaseModel

from rayforecast.effects.chain import EffectChain
from rayforecast.errors import ModelUnavailable
from rayforecast.job.schema import Job
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import build_model
from rayforecast.models.options import Pretrained
from rayforecast.models.registry import AUTO, NETWORKS
from rayforecast.panel.encoding import Census, Encoding, fit_encoding, take_census
from rayforecast.platform.runtime.workers import Team, Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.pretrained import locate
from rayforecast.relations.maps.baseline import BaselineMaps
from rayforecast.relations.prepared import Relations
from rayforecast.training.plan import Feed, Plan, Split, TrainingTask, default_steps, feed_of

CORE_LEVELS = (0.1, 0.5, 0.9)
"""Always forecast: they give the spread by which every quantile is calibrated."""
_STATES = "states.json"


class Trained(BaseModel):
    """What each model learnt is in `final/` and `backtest/` of the stage's folder."""

    configs: dict[str, ModelConfig]
    dropped: dict[str, str] = {}
    curves: dict[str, list[dict[str, Any]]] = {}

    def without(self, dropped: dict[str, str]) -> Trained:
        configs = {name: config for name, config in self.configs.items() if name not in dropped}
        return Trained(configs=configs, dropped=self.dropped | dropped, curves=self.curves)


def quantile_levels(job: Job) -> tuple[float, ...]:
    return tuple(sorted({*job.quantiles, *CORE_LEVELS}))


def _census(feed: Feed, end: int, shard: int) -> Census:
    return take_census(feed.read(shard).panel, feed.spec, end)


def configure(
    job: Job, relations: Relations, effects: EffectChain, names: list[str], periods: Split, workers: Workers
) -> dict[str, ModelConfig]:
    timeline = relations.dataset.timeline.until(periods.backtest)
    encodings: dict[str | None, Encoding] = {}
    configs = {}
    for name in names:
        options = job.options(name)
        config = ModelConfig.plain(name, timeline.frequency, timeline.horizon, quantile_levels(job))
        config.options = options.model_dump()
        if options.needs().training:
            feed, source = feed_of(name, relations, effects), name if name in relations.maps else None
            if isinstance(feed, BaselineMaps):
                feed.draw([periods.validation, periods.backtest, periods.cutoff], workers)
            if source not in encodings:
                count = partial(_census, feed, timeline.length)
                counted = workers.tasks("Counting labels", count, feed.unshifted)
                encodings[source] = fit_encoding(counted, feed.spec, timeline)
            config.encoding = encodings[source]
        configs[name] = config
    return configs


def make_plan(
    job: Job, relations: Relations, effects: EffectChain, configs: dict[str, ModelConfig], periods: Split
) -> Plan:
    """The training of the networks among `configs`."""
    steps = default_steps(relations.dataset.counts["observed_periods"])
    tasks = [
        TrainingTask(
            config,
            feed_of(name, relations, effects),
            job.train.steps or max(round(steps * config.settings.EFFORT), 1),
        )
        for name, config in configs.items()
        if name in NETWORKS
    ]
    return Plan(tasks, periods, job.train, job.seed, shares_budget=AUTO in job.models and len(tasks) > 1)


def uses_ray_train(names: list[str]) -> bool:
    return any(name in NETWORKS for name in names)


def fit_models(
    job: Job,
    relations: Relations,
    effects: EffectChain,
    names: list[str],
    periods: Split,
    folder: Folder,
    workers: Workers,
    final: bool = True,
) -> Trained:
    """Fit each model up to the backtest's first origin and, with `final`, up to the cutoff."""
    configs = configure(job, relations, effects, names, periods, workers)
    unavailable = _pin_pretrained(configs, AUTO in job.models, workers)
    ends = {"final": periods.cutoff} if final else {}
    ends |= {"backtest": periods.backtest} if periods.origins else {}
    fits = [
        (config, folder / which, end)
        for name, config in configs.items()
        if config.needs.training and name not in NETWORKS
        for which, end in ends.items()
    ]
    if fits:
        steps = job.train.steps or default_steps(relations.dataset.counts["observed_periods"])
        list(workers.tasks("Fitting", partial(_fit, relations, effects, job.seed, steps), fits))
    trained = Trained(configs={})
    if uses_ray_train(names):
        plan = replace(
            make_plan(job, relations, effects, configs, periods), last_phase="final" if final else "backtest"
        )
        trained = train_networks(plan, folder, workers)
    return Trained(configs=configs, curves=trained.curves).without(trained.dropped | unavailable)


def _pin_pretrained(configs: dict[str, ModelConfig], optional: bool, workers: Workers) -> dict[str, str]:
    """Write each pretrained model's revision into its options. Returns why any `optional` one has none."""
    unavailable = {}
    for name, config in configs.items():
        if wanted := config.needs.pretrained:
            try:
                config.options["revision"] = workers.call(f"Fetching {name}", partial(_fetch, config, wanted))
            except ModelUnavailable as error:
                if not optional:
                    raise
                unavailable[name] = error.reason
    return unavailable


def _fetch(config: ModelConfig, wanted: Pretrained) -> str:
    """The weights are also loaded, so that a fault in them shows before the networks train."""
    folder, revision = locate(config.name, wanted)
    build_model(config).load_pretrained(folder)
    return revision


def _fit(
    relations: Relations, effects: EffectChain, seed: int, steps: int, fit: tuple[ModelConfig, Folder, int]
) -> None:
    config, folder, end = fit
    model = build_model(config)
    model.fit(feed_of(config.name, relations, effects), end, seed, steps)
    if config.file:
        folder.write_bytes(config.file, model.save())


def _work(plan: Plan, folder: Folder, team: Team) -> None:
    from rayforecast.training.loop import train

    learners = train(plan, team)
    if team.rank == 0:
        for learner in (learner for learner in learners if not learner.state.dropped):
            if plan.last_phase == "final":
                (folder / "final").write_bytes(f"{learner.name}.safetensors", learner.weights())
            (folder / "backtest").write_bytes(f"{learner.name}.safetensors", learner.copies["backtest"])
        folder.write_json(_STATES, {x.name: json.loads(x.state.model_dump_json()) for x in learners})


def train_networks(plan: Plan, folder: Folder, workers: Workers) -> Trained:
    workers.train("Training", partial(_work, plan, folder), (folder / "checkpoints").uri)
    states = folder.read_json(_STATES)
    dropped = {name: state["dropped"] for name, state in states.items() if state["dropped"]}
    return Trained(
        configs={task.config.name: task.config for task in plan.tasks if task.config.name not in dropped},
        dropped=dropped,
        curves={name: state["curve"] for name, state in states.items()},
    )
