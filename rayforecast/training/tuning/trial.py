"""One trial of a search: the training loop, in the trial's own process or on a Ray Train team."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import ray.tune

from rayforecast.models.options import NetworkOptions
from rayforecast.platform.runtime.capacity import TeamShape
from rayforecast.platform.runtime.device import reserved_device
from rayforecast.platform.runtime.remote_call import RemoteCall
from rayforecast.platform.runtime.workers import Team
from rayforecast.platform.storage.endpoint import s3_settings
from rayforecast.platform.storage.folder import Folder
from rayforecast.training.plan import Plan

BEST = "best.json"
"""A finished trial's score. Ray Train's last report may not reach Tune before the trial ends."""
_CHECKPOINT = "checkpoint.safetensors"


def trial_plan(plan: Plan, options: NetworkOptions) -> Plan:
    """A plan of one network, with other options. It reads nothing from the backtest's first origin on."""
    (task,) = plan.tasks
    config = task.config.model_copy(update={"options": options.model_dump()})
    return replace(plan, tasks=[replace(task, config=config)], shares_budget=False, last_phase="fit")


class _TuneWorker:
    """The `Team` of a trial with one worker. Tune ends a stopped trial inside its call to `report`."""

    rank, size = 0, 1

    def __init__(self, folder: Folder, device: str) -> None:
        self.folder, self.device = folder, device

    def restore(self) -> dict[str, bytes] | None:
        try:
            return {name: array.tobytes() for name, array in self.folder.read_arrays(_CHECKPOINT).items()}
        except FileNotFoundError:
            return None

    def report(self, metrics: dict[str, Any], checkpoint: dict[str, bytes] | None) -> None:
        ray.tune.report(metrics)
        if checkpoint is not None:
            files = {name: np.frombuffer(content, np.uint8) for name, content in checkpoint.items()}
            self.folder.write_arrays(_CHECKPOINT, files)


class _TuneMetrics:
    """Renames the loop's metrics: Tune would take `done` for the end of the trial."""

    def __init__(self, team: Team) -> None:
        self.team, self.rank, self.size, self.device = team, team.rank, team.size, team.device

    def restore(self) -> dict[str, bytes] | None:
        return self.team.restore()

    def report(self, metrics: dict[str, Any], checkpoint: dict[str, bytes] | None) -> None:
        step, percent = metrics["done"], 100 * metrics["done"] / metrics["total"]
        self.team.report({"step": step, "percent": percent, "validation": metrics["validation"]}, checkpoint)


def _work(plan: Plan, folder: Folder, team: Team) -> None:
    from rayforecast.training.loop import train

    (learner,) = train(plan, _TuneMetrics(team))
    if team.rank == 0:
        folder.write_json(BEST, learner.state.best)


@dataclass(frozen=True)
class Runner:
    """What all trials of a network share. Each keeps its checkpoint in a folder of `scratch`."""

    plan: Plan
    shape: TeamShape
    scratch: Folder
    settings: dict[str, str] = field(default_factory=s3_settings)

    def run(self, trial_id: str, options: dict[str, Any]) -> None:
        import torch

        config, folder = self.plan.tasks[0].config, self.scratch / trial_id
        work = partial(_work, trial_plan(self.plan, type(config.settings)(**options)), folder)
        RemoteCall(work, self.settings).prepare(self.shape.cpus)
        if self.shape.workers == 1:
            torch.set_num_threads(self.shape.cpus)
            work(_TuneWorker(folder, reserved_device()))
        else:
            from ray.tune.integration.ray_train import TuneReportCallback

            from rayforecast.platform.runtime.train_launch import launch

            launch(work, folder.uri, self.shape, [TuneReportCallback()])
