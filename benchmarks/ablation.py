"""A network's ablation table on a job's data, with the spread over three seeds.

    python benchmarks/ablation.py JOB MODEL [--set KEY=YAML]... [--seeds N]

Each variant takes the same steps, with no early stopping, on all before the job's first backtest origin.
It is then scored on that backtest, beside `mlp`. The trainings run side by side, one a core, without Ray.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from measure import CORES, show_hardware, show_table

from rayforecast import Job
from rayforecast.data.ingest.stage import ingest
from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.backtest import run_backtest
from rayforecast.forecasting.evaluation.metrics import scores
from rayforecast.forecasting.members import Members
from rayforecast.models.options import NetworkOptions
from rayforecast.models.registry import NETWORKS
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.allocator import keep_freed_memory
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.relations.prepared import prepare_relations
from rayforecast.training.plan import Split, split_history
from rayforecast.training.stage import fit_models

METRICS = ("rmsse", "wape", "wql")


def score(job: Job, dataset: Dataset, name: str, options: NetworkOptions) -> list[float]:
    keep_freed_memory()
    workers, periods = InlineWorkers(), split_history(dataset.timeline, job.backtest.origins)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Folder(scratch)
        needs = {name: options.needs()}
        relations = prepare_relations(dataset, job.data, needs, folder, Output(job.output).cache, workers)
        job = job.model_copy(update={"model_options": {name: options.model_dump()}})
        effects = EffectChain(job.data, folder)
        trained = fit_models(
            job, relations, effects, [name], Split(periods.backtest, (), periods.backtest), folder, workers
        )
        members = Members(trained.configs, folder / "final", relations, effects)
        backtest = run_backtest(members, list(periods.origins), job.quantiles, folder / "scores", workers)
        found = scores(backtest.member_sums()[name].sum(axis=(0, 1))[0], job.quantiles)
        return [float(found[metric]) for metric in METRICS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job")
    parser.add_argument("model", choices=list(NETWORKS))
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        job = Job.load(args.job, [*args.sets, f"output={json.dumps(scratch)}", f"models=[{args.model}]"])
        dataset, full = ingest(job, Folder(scratch), InlineWorkers()), job.options(args.model)
        if not split_history(dataset.timeline, job.backtest.origins).origins:
            raise SystemExit("The job has no backtest origin. Give it more history, or a shorter horizon.")
        changes = {"in full": {}} | full.ABLATIONS
        variants = {
            name: (args.model, type(full)(**full.model_dump() | each)) for name, each in changes.items()
        }
        variants["`mlp` instead"] = "mlp", job.options("mlp")
        seeded = [job.model_copy(update={"seed": seed}) for seed in range(args.seeds)]
        pending = {
            name: [pool.submit(score, each, dataset, *variant) for each in seeded]
            for name, variant in variants.items()
        }
        rows = []
        for name, futures in pending.items():
            found = np.array([future.result() for future in futures]).T
            rows.append([name, *(f"{each.mean():.4f} ± {np.ptp(each) / 2:.4f}" for each in found)])
    print(f"Means over {args.seeds} seeds, ± half their range.\n")
    show_table([args.model, *METRICS], rows)
    show_hardware()


if __name__ == "__main__":
    main()
