"""A network's ablation table on a job's data, with the spread over three seeds.

    python benchmarks/ablation.py JOB MODEL [--set KEY=YAML]... [--only ABLATION]... [--seeds N] [--cores N]

Each variant takes the same steps, with no early stopping, on all before the job's first backtest origin.
It is then scored on that backtest, beside `mlp`, or `ets` for a model that corrects it. `total_wape` is the
WAPE of each period's sum of all series. The trainings run side by side, one a core, without Ray.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from multiprocessing import get_context

import numpy as np
from measure import CORES, show_hardware, show_table

from rayforecast import Job
from rayforecast.data.ingest.stage import ingest
from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.backtest import Backtest, run_backtest
from rayforecast.forecasting.evaluation.metrics import scores
from rayforecast.forecasting.members import Members
from rayforecast.models.options import ModelOptions
from rayforecast.models.registry import FALLBACK, NETWORKS
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.linked import LinkedPanel
from rayforecast.platform.runtime.allocator import keep_freed_memory
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.platform.storage.shards import read_demand
from rayforecast.relations.prepared import prepare_relations
from rayforecast.training.plan import Split, split_history
from rayforecast.training.stage import fit_models

METRICS = ("rmsse", "wape", "wql")


def fit_effects(job: Job, dataset: Dataset, periods: Split) -> EffectChain:
    """Once, for all the variants."""
    effects = EffectChain(job.data, Folder(job.output) / "effects", job.effects.switched_off())
    for shard, origin in product(dataset.shards, periods.origins):
        whole = replace(LinkedPanel.alone(read_demand(dataset, shard)), shard=shard)
        effects.fit(whole.until(origin), keep=True)
    return effects


def total_wape(backtest: Backtest, dataset: Dataset) -> float:
    errors, sold = np.zeros((len(backtest.origins), dataset.timeline.horizon)), 0.0
    for shard, (place, origin) in product(dataset.shards, enumerate(backtest.origins)):
        actual = backtest.truth(shard, origin).actual
        errors[place] += np.nansum(backtest.read(shard, origin).forecast.mean - actual, axis=0)
        sold += np.nansum(actual)
    return np.abs(errors).sum() / sold


def score(job: Job, dataset: Dataset, effects: EffectChain, name: str, options: ModelOptions) -> list[float]:
    keep_freed_memory()
    workers, periods = InlineWorkers(), split_history(dataset.timeline, job.backtest.origins)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Folder(scratch)
        needs = {name: options.needs()}
        relations = prepare_relations(dataset, job.data, needs, folder, Output(job.output).cache, workers)
        job = job.model_copy(update={"model_options": {name: options.model_dump()}})
        trained = fit_models(
            job, relations, effects, [name], Split(periods.backtest, (), periods.backtest), folder, workers
        )
        members = Members(trained.configs, folder / "final", relations, effects)
        backtest = run_backtest(members, list(periods.origins), job.quantiles, folder / "scores", workers)
        found = scores(backtest.member_sums()[name].sum(axis=(0, 1))[0], job.quantiles)
        return [*(float(found[metric]) for metric in METRICS), total_wape(backtest, dataset)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job")
    parser.add_argument("model", choices=list(NETWORKS))
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", action="append", metavar="ABLATION", help="or `none`; default: all")
    parser.add_argument("--cores", type=int, default=CORES)
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(args.cores, get_context("spawn")) as pool,
    ):
        job = Job.load(args.job, [*args.sets, f"output={json.dumps(scratch)}", f"models=[{args.model}]"])
        dataset, full = ingest(job, Folder(scratch), InlineWorkers()), job.options(args.model)
        periods = split_history(dataset.timeline, job.backtest.origins)
        if not periods.origins:
            raise SystemExit("The job has no backtest origin. Give it more history, or a shorter horizon.")
        if unknown := set(args.only or ()) - {"none", *full.ABLATIONS}:
            raise SystemExit(f"{args.model} has no ablation {min(unknown)!r}. It has {list(full.ABLATIONS)}.")
        effects = fit_effects(job, dataset, periods)
        changes = {"in full": {}} | {k: v for k, v in full.ABLATIONS.items() if k in (args.only or [k])}
        variants = {
            name: (args.model, type(full)(**full.model_dump() | each)) for name, each in changes.items()
        }
        control = FALLBACK if full.needs().corrects else "mlp"
        variants[f"`{control}` instead"] = control, job.options(control)
        seeded = [job.model_copy(update={"seed": seed}) for seed in range(args.seeds)]
        pending = {
            name: [
                pool.submit(score, each, dataset, effects, *variant)
                for each in seeded[: 1 if variant[0] == FALLBACK else None]
            ]
            for name, variant in variants.items()
        }
        rows = []
        for name, futures in pending.items():
            found = np.array([future.result() for future in futures]).T
            rows.append([name, *(f"{each.mean():.4f} ± {np.ptp(each) / 2:.4f}" for each in found)])
    print(f"Means over {args.seeds} seeds, ± half their range.\n")
    show_table([args.model, *METRICS, "total_wape"], rows)
    show_hardware()


if __name__ == "__main__":
    main()
