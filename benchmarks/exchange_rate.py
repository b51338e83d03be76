"""SDPANet on the exchange rates of Lai et al. (2018), as in Table 7 of its paper, beside the last value.

    python benchmarks/exchange_rate.py FOLDER [--preset paper|default] [--steps N]

FOLDER holds exchange_rate.txt.gz. The days are split 60/20/20 for training, early stopping and testing.
One network forecasts 24 days, and is scored at each horizon on every test day.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from measure import show_hardware, show_table

from rayforecast import Job
from rayforecast.data.ingest.stage import ingest
from rayforecast.effects.chain import EffectChain
from rayforecast.models.build import as_inputs
from rayforecast.platform.runtime.allocator import keep_freed_memory
from rayforecast.platform.runtime.workers import InlineWorkers, Solo
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.prepared import prepare_relations
from rayforecast.training.loop import train
from rayforecast.training.plan import Split
from rayforecast.training.stage import configure, make_plan

PUBLISHED = {3: 0.0186, 6: 0.0250, 12: 0.0341, 24: 0.0441}
BATCH_BLOCKS = 8


def rse(forecast: np.ndarray, actual: np.ndarray) -> float:
    return float(np.sqrt(((forecast - actual) ** 2).sum() / ((actual - actual.mean()) ** 2).sum()))


def write_job(rates: np.ndarray, folder: str, preset: str, steps: int) -> Job:
    wide = pd.DataFrame(rates, pd.date_range("1990-01-01", periods=len(rates), name="date").date)
    wide.rename_axis("date").reset_index().melt("date", var_name="currency").astype({"currency": str}).to_csv(
        f"{folder}/rates.csv", index=False
    )
    options = {"preset": preset, "loss": "l1", "batch_size": BATCH_BLOCKS, "block": rates.shape[1]}
    return Job(
        data={"sales": f"{folder}/rates.csv", "date": "date", "keys": ["currency"], "target": "value"},
        horizon=max(PUBLISHED),
        models=["sdpanet"],
        model_options={"sdpanet": options},
        train={"steps": steps},
        output=f"{folder}/output",
    )


def forecast(job: Job, fit_end: int, validation_end: int, origins: np.ndarray) -> np.ndarray:
    """[origins, currencies, horizon]."""
    workers, folder, options = InlineWorkers(), Folder(job.output), job.options("sdpanet")
    dataset, needs = ingest(job, folder / "shards", workers), {"sdpanet": options.needs()}
    relations = prepare_relations(dataset, job.data, needs, folder, folder / "cache", workers)
    periods = Split(fit_end, (), validation_end)
    effects = EffectChain(job.data, folder)
    plan = make_plan(
        job, relations, effects, configure(job, relations, effects, ["sdpanet"], periods, workers), periods
    )
    (learner,) = train(replace(plan, last_phase="fit"), Solo())
    (task,) = plan.tasks
    windows, means = task.config.windows(task.feed.read(0)), []
    for some in np.array_split(origins, len(origins) // BATCH_BLOCKS):
        batch = windows.batch(np.zeros_like(some), some)
        with torch.no_grad():
            means.append(learner.average(as_inputs(batch)).mean.numpy() * batch.scale[:, None])
    return np.concatenate(means).reshape(len(origins), dataset.series, -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--preset", choices=["paper", "default"], default="paper")
    parser.add_argument("--steps", type=int, default=150)
    args = parser.parse_args()
    keep_freed_memory()
    rates = np.loadtxt(args.folder / "exchange_rate.txt.gz", delimiter=",")
    days = len(rates)
    fit_end, tested = int(0.6 * days), np.arange(int(0.8 * days), days)
    origins = np.arange(tested[0] - max(PUBLISHED) + 1, days)
    with tempfile.TemporaryDirectory() as scratch:
        means = forecast(write_job(rates, scratch, args.preset, args.steps), fit_end, origins[0], origins)
    rows = []
    for horizon, published in PUBLISHED.items():
        ours = rse(means[tested - horizon + 1 - origins[0], :, horizon - 1], rates[tested])
        last_value = rse(rates[tested - horizon], rates[tested])
        rows.append([horizon, f"{ours:.4f}", f"{published:.4f}", f"{last_value:.4f}"])
    show_table(["horizon", "sdpanet", "its paper", "last value"], rows)
    show_hardware()


if __name__ == "__main__":
    main()
