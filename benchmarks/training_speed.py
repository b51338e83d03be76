"""Windows a second in training, on Ray Train: the bare network, the loop, and two DDP workers.

    python benchmarks/training_speed.py FOLDER [--case NAME]... [--model NAME] [--set KEY=YAML]...

    one           one worker: the bare network on a ready batch, and then the training loop
    two-shared    two workers that split the same batch
    two-doubled   two workers that each take a batch of the same size

The bare network does the forward pass, the backward pass and the optimiser's step. The loop adds reading
shards, building batches, clipping, averaging, validation, reports and checkpoints. Both are timed inside
the worker, so starting Ray and Ray Train is left out. The data is a synthetic chain of one store.
"""

from __future__ import annotations

import json
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from measure import arguments, chain, emptied, show_hardware, show_table

from rayforecast import Job
from rayforecast.ingest.stage import fingerprint
from rayforecast.models.build import as_inputs
from rayforecast.models.registry import NETWORKS
from rayforecast.pipeline.attempt import Attempt
from rayforecast.pipeline.selection import select_models
from rayforecast.pipeline.stages import Stages
from rayforecast.runtime.capacity import gather_team
from rayforecast.runtime.progress import Progress
from rayforecast.runtime.session import start_workers
from rayforecast.runtime.train_launch import launch
from rayforecast.runtime.workers import InlineWorkers, Solo, Team
from rayforecast.storage.runs import Output
from rayforecast.training.learner import Learner
from rayforecast.training.loop import Loop
from rayforecast.training.plan import Plan
from rayforecast.training.stage import make_plan

CASES = {"one": (1, 1), "two-shared": (2, 1), "two-doubled": (2, 2)}
"""Workers, and the batch over all workers as a multiple of the job's."""
WARM_UP_STEPS = 10


def prepare(job: Job) -> Plan:
    workers = InlineWorkers()
    stages = Stages(Output(job.output), "prepared", Progress(silent=True))
    attempt = Attempt(job, fingerprint(job.data), stages, workers)
    dataset = attempt.ingest()
    chosen = select_models(job, dataset)
    if not chosen.networks:
        raise SystemExit(" ".join(chosen.warnings))
    return make_plan(job, attempt.relate(dataset, chosen.networks), chosen.networks, chosen.periods, workers)


def with_batch(plan: Plan, multiple: int) -> Plan:
    (course,) = plan.courses
    options = course.card.options | {"batch_size": multiple * course.card.options["batch_size"]}
    return replace(plan, courses=[replace(course, card=course.card.model_copy(update={"options": options}))])


def bare_rate(plan: Plan, steps: int) -> float:
    learner, end = Learner(plan.courses[0], plan, Solo()), plan.periods.validation
    network, batch = learner.network, as_inputs(learner.sampler.batch(0, end, end))
    for group in (group for optimiser in learner.optimisers for group in optimiser.param_groups):
        group["lr"] = 1e-4
    started = time.perf_counter()
    for _ in range(steps):
        network.loss(batch, network(batch)).backward()
        for optimiser in learner.optimisers:
            optimiser.step()
            optimiser.zero_grad()
    return steps * len(batch.sales) / (time.perf_counter() - started)


def on_worker(plan: Plan, result: Path, team: Team) -> None:
    torch.set_flush_denormal(True)
    bare_rate(plan, WARM_UP_STEPS)
    bare = bare_rate(plan, plan.courses[0].steps) if team.size == 1 else None
    loop, end = Loop(plan, team), plan.periods.validation
    windows = team.size * len(loop.learners[0].sampler.batch(0, end, end).sales)
    started = time.perf_counter()
    (learner,) = loop.run()
    rate = learner.record.taken * windows / (time.perf_counter() - started)
    if team.rank == 0:
        result.write_text(json.dumps({"bare": bare, "loop": rate, "windows": windows}))


def show(results: dict[str, dict]) -> None:
    rows, one = [], results.get("one")
    if one:
        rows.append(["bare network", 1, one["windows"], f"{one['bare']:,.0f}", "-"])
    for name, each in results.items():
        against = f"{each['loop'] / one['loop']:.2f} times one worker" if one else "-"
        if name == "one":
            against = f"{each['loop'] / each['bare']:.0%} of the bare network"
        rows.append([f"loop, {name}", CASES[name][0], each["windows"], f"{each['loop']:,.0f}", against])
    show_table(["case", "workers", "windows in a step", "windows/s", "against"], rows)


def main() -> None:
    parser = arguments(__doc__, CASES)
    parser.add_argument("--model", choices=list(NETWORKS), default="transformer")
    args = parser.parse_args()
    place = emptied(args.folder / "training-speed")
    sets = [f"models=[{args.model}]", f"output={json.dumps(str(place))}", "train.patience=1000", *args.sets]
    job = Job.load(chain(args.folder, 1, args.items, args.days), sets)
    plan, results = prepare(job), {}
    with start_workers(job.cluster, place / "ray.log"):
        for name in args.case or CASES:
            (workers, multiple), result = CASES[name], place / f"{name}.json"
            shape = gather_team(job.cluster.model_copy(update={"workers": workers, "gpu": False}), print)
            launch(partial(on_worker, with_batch(plan, multiple), result), str(place / name), shape)
            results[name] = json.loads(result.read_text())
    show(results)
    print(
        f"{args.model}, {plan.courses[0].steps:,} steps, {job.cluster.cpus_per_worker} thread(s) a worker, "
        f"on a synthetic chain of {args.items:,} series and {args.days} days."
    )
    show_hardware()


if __name__ == "__main__":
    main()
