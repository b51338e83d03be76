"""Scores the quantiles in `lead_times`.

    python benchmarks/lead_times.py bands FOLDER OUTPUT [--set KEY=YAML]...   # with --set lead_times=[7,28]

FOLDER holds a job.yaml, its tables, and origins.json: a list of cutoffs. The job trains at the first (`run`)
and forecasts from later ones with those models (`predict`), in this process.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import all_sales
from measure import show_table
from scipy import stats

from rayforecast import Job, Run
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder

LEVELS, NAMES = np.array([0.1, 0.5, 0.9]), ["p10", "p50", "p90"]


def runs_at(job: Job, cutoffs: list[date]) -> list[Run]:
    runs: list[Run] = []
    for cutoff in cutoffs:
        then, options = (
            job.model_copy(update={"cutoff": cutoff}),
            {"force": True, "connect": connection.inline},
        )
        command, source = (commands.predict, [runs[0].id]) if runs else (commands.run, [])
        done = command(then, Progress(silent=True), *source, **options)
        runs.append(Run(done.output, done.run_id))
    return runs


def by_keys(table: pd.DataFrame, job: Job) -> pd.DataFrame:
    return table.set_index(pd.MultiIndex.from_frame(table[job.data.keys].astype(str)))


def sales_until(job: Job, end: date) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        return all_sales(job, end, Folder(scratch))


def pinball(quantiles: np.ndarray, actual: np.ndarray) -> str:
    """Twice the loss, over actual sales."""
    miss = actual[:, None] - quantiles
    return f"{2 * np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean(axis=1).sum() / actual.sum():.4f}"


def compared(run: Run, job: Job, sales: pd.DataFrame, length: int) -> pd.DataFrame:
    """For each series whose periods are all known: its sum, and three sets of quantiles for it."""
    ours, periods = by_keys(run.lead_times().query("periods == @length"), job), run.forecasts()
    values = periods[["mean", *NAMES]].to_numpy(float).reshape(len(ours), job.horizon, -1)[:, :length]
    dates = [day.date() for day in periods[job.data.date][:length]]
    mean = np.maximum(values[..., 0].sum(axis=1, keepdims=True), 1e-6)
    variances = np.maximum(np.square((values[..., 3] - values[..., 1]) / 2.563), values[..., 0])
    scale = np.maximum(variances.sum(axis=1, keepdims=True) / mean, 1e-6)
    found = {
        "actual": sales.reindex(ours.index)[dates].to_numpy().sum(axis=1, keepdims=True),
        "mean": mean,
        "ours": ours[NAMES].to_numpy(),
        "summed": values[..., 1:].sum(axis=1),
        "independent": np.rint(stats.gamma.ppf(LEVELS, mean / scale, scale=scale)),
    }
    return pd.concat({name: pd.DataFrame(each) for name, each in found.items()}, axis=1).dropna()


def bands(job: Job, origins: list[date]) -> None:
    runs, rows = runs_at(job, origins), []
    sales = sales_until(job, date.fromisoformat(runs[-1].manifest["totals"]["dates"][-1]))
    for length in job.lead_times:
        table = pd.concat(compared(run, job, sales, int(length)) for run in runs)
        actual, large = table["actual"][0].to_numpy(), table["mean"][0].to_numpy() > 10
        ways = [table[name].to_numpy() for name in ("ours", "summed", "independent")]
        held = [f"{((each[:, 0] <= actual) & (actual <= each[:, 2]))[large].mean():.1%}" for each in ways]
        rows.append([length, large.sum(), *held, *(pinball(each, actual) for each in ways)])
    kinds = [f"{what}: {way}" for what in ("held", "pinball") for way in ("ours", "summed", "independent")]
    show_table(["periods", "sums expected over 10", *kinds], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=["bands"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    job = Job.load(args.folder / "job.yaml", [*args.sets, f"output={json.dumps(str(args.output.resolve()))}"])
    origins = [date.fromisoformat(day) for day in json.loads((args.folder / "origins.json").read_text())]
    bands(job, origins)


if __name__ == "__main__":
    main()
