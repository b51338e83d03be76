"""Windows a second in training, on Ray Train: the bare network, the loop, and two DDP workers.

    python benchmarks/training_speed.py FOLDER [--case NAME]... [--model NAME] [--set KEY=YAML]...

    one           one worker
    two-shared    two workers that split the same batch
    two-doubled   two workers that each take a batch of the same size

The bare network does the forward pass, the backward pass and the optimiser's step. The loop adds reading
shards, building batches, clipping, averaging, validation, reports and checkpoints. Both are timed inside
the worker, so starting Ray and Ray Train is left out. The data is a synthetic chain of 10 stores.

A shared machine's speed drifts from minute to minute. So each case pauses often to time the bare network,
first on one worker alone and then on all at once, and the cases are compared in units of the first.
"""

from __future__ import annotations

import json
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from measure import arguments, chain, emptied, show_hardware, show_table

from rayforecast import Job
from rayforecast.data.ingest.stage import fingerprint
from rayforecast.models.build import as_inputs
from rayforecast.models.registry import NETWORKS
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.pipeline.selection import select_models
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.session import start_workers
from rayforecast.platform.runtime.train_launch import launch
from rayforecast.platform.runtime.waiting import gather_team
from rayforecast.platform.runtime.workers import InlineWorkers, Solo, Team
from rayforecast.platform.storage.runs import Output
from rayforecast.training.learner import Learner, team_sum
from rayforecast.training.loop import Loop
from rayforecast.training.plan import Plan
from rayforecast.training.stage import configure, make_plan, uses_ray_train

CASES = {"one": (1, 1), "two-shared": (2, 1), "two-doubled": (2, 2)}
"""Workers, and the batch over all workers as a multiple of the job's."""
STEPS_BETWEEN_PROBES, PROBE_STEPS = 50, 3


def prepare(job: Job) -> Plan:
    workers = InlineWorkers()
    stages = Stages(Output(job.output), "prepared", Progress(silent=True))
    pipeline = Pipeline(job, fingerprint(job.data), stages, workers)
    dataset = pipeline.ingest()
    chosen = select_models(job, dataset)
    if not uses_ray_train(chosen.models):
        raise SystemExit(" ".join(chosen.warnings))
    relations = pipeline.relate(dataset, {name: job.options(name).needs() for name in chosen.models})
    return make_plan(
        job,
        relations,
        pipeline.effects(),
        configure(job, relations, pipeline.effects(), chosen.models, chosen.periods, workers),
        chosen.periods,
    )


def with_batch(plan: Plan, multiple: int) -> Plan:
    (task,) = plan.tasks
    options = task.config.options | {"batch_size": multiple * task.config.options["batch_size"]}
    return replace(plan, tasks=[replace(task, config=task.config.model_copy(update={"options": options}))])


class Probe:
    """The bare network on a ready batch of the job's size, timed between the steps of a loop."""

    def __init__(self, plan: Plan, team: Team) -> None:
        self.team, self.learner, end = team, Learner(plan.tasks[0], plan, Solo()), plan.periods.validation
        self.batch = as_inputs(self.learner.sampler.batch(0, end, end))
        for group in (group for optimiser in self.learner.optimisers for group in optimiser.param_groups):
            group["lr"] = 1e-4
        self.alone: list[float] = []
        self.together: list[float] = []
        self.paused = 0.0
        self._step()

    def _step(self) -> None:
        network = self.learner.network
        network.loss(self.batch, network(self.batch)).backward()
        for optimiser in self.learner.optimisers:
            optimiser.step()
            optimiser.zero_grad()

    def _seconds(self) -> float:
        self._step()  # The first step finds the caches cold.
        started = time.perf_counter()
        for _ in range(PROBE_STEPS):
            self._step()
        return (time.perf_counter() - started) / PROBE_STEPS

    def interrupt(self, learner: Learner) -> None:
        take_step, team = learner.take_step, self.team

        def probed(*arguments: int) -> torch.Tensor:
            if learner.state.taken % STEPS_BETWEEN_PROBES == 0:
                started = time.perf_counter()
                # The ranks take turns at running alone. A sum makes the others wait.
                turn = len(self.alone) % team.size == team.rank
                self.alone += team_sum(team, self._seconds() if turn else 0.0)
                self.together.append(team_sum(team, self._seconds())[0] / team.size if team.size > 1 else 0)
                self.paused += time.perf_counter() - started
            return take_step(*arguments)

        learner.take_step = probed


def on_worker(plan: Plan, multiple: int, result: Path, team: Team) -> None:
    torch.set_flush_denormal(True)
    probe, loop = Probe(plan, team), Loop(with_batch(plan, multiple), team)
    probe.interrupt(loop.learners[0])
    started = time.perf_counter()
    (learner,) = loop.run()
    seconds, size = time.perf_counter() - started - probe.paused, len(probe.batch.sales)
    rates = {
        "windows": multiple * size,
        "loop": learner.state.taken * multiple * size / seconds,
        "alone": size / mean(probe.alone),
        "together": team.size * size / (mean(probe.together) or mean(probe.alone)),
    }
    if team.rank == 0:
        result.write_text(json.dumps(rates))


def show(results: dict[str, dict]) -> None:
    shares, rows = {name: each["loop"] / each["alone"] for name, each in results.items()}, []
    for name, each in results.items():
        rates = [f"{each[key]:,.0f}" for key in ("loop", "alone")]
        against_one = f"{shares[name] / shares['one']:.2f}" if "one" in shares else "-"
        ratios = [f"{shares[name]:.2f}", against_one, f"{each['together'] / each['alone']:.2f}"]
        rows.append([name, each["windows"], *rates, *ratios])
    ratios = ["loop / bare", "against one worker", "bare networks at once / one alone"]
    show_table(["case", "windows in a step", "loop, windows/s", "bare, windows/s", *ratios], rows)


def main() -> None:
    parser = arguments(__doc__, CASES)
    parser.add_argument("--model", choices=list(NETWORKS), default="transformer")
    args = parser.parse_args()
    place = emptied(args.folder / "training-speed")
    sets = [f"models=[{args.model}]", f"output={json.dumps(str(place))}", "train.patience=1000", *args.sets]
    job = Job.load(chain(args.folder, 10, args.items, args.days), sets)
    plan, results = prepare(job), {}
    with start_workers(job.cluster, place / "ray.log"):
        for name in args.case or CASES:
            (workers, multiple), result = CASES[name], place / f"{name}.json"
            shape = gather_team(job.cluster.model_copy(update={"workers": workers, "gpu": False}), print)
            launch(partial(on_worker, plan, multiple, result), str(place / name), shape)
            results[name] = json.loads(result.read_text())
    show(results)
    print(
        f"{args.model}, {plan.tasks[0].steps:,} steps, {job.cluster.cpus_per_worker} thread(s) a worker, "
        f"on a synthetic chain of {10 * args.items:,} series and {args.days} days."
    )
    show_hardware()


if __name__ == "__main__":
    main()
