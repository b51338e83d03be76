"""Places a job among the published entries of a fev-bench or GIFT-Eval task.

    python benchmarks/leaderboard.py FOLDER OUTPUT [--retrain N] [--set KEY=YAML]...

FOLDER is as for accuracy.py, with the nine deciles as `quantiles`, and also has published.json:

    {"primary_metric": "SQL", "seasonality": 7, "models": [{"model": "Chronos-2", "SQL": 0.685}, ...]}

The metric is fev-bench's scaled quantile loss, `SQL`, or else GIFT-Eval's weighted one under any other name.
The job trains at every Nth window, by default only at the first, and uses `predict` at the others.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import all_sales, run_at
from measure import show_hardware, show_table

from rayforecast import Job, Run
from rayforecast.platform.storage.folder import Folder

DECILES = np.arange(1, 10) / 10


def window(run: Run, job: Job, sales: pd.DataFrame, season: int) -> pd.DataFrame:
    """A row for each period with sales: the sales, the loss, its scale, and whether each decile covers it."""
    table, cutoff = run.forecasts(), date.fromisoformat(run.manifest["cutoff"])
    keys = pd.MultiIndex.from_frame(table.loc[table.step == 1, job.data.keys].astype(str))
    past, later = np.split(sales.loc[keys].to_numpy(float), [sales.columns.get_loc(cutoff) + 1], axis=1)
    with warnings.catch_warnings(action="ignore"):
        scale = np.nanmean(np.abs(past[:, season:] - past[:, :-season]), axis=1).repeat(job.horizon)
    actual = later[:, : job.horizon].ravel()
    misses = actual[:, None] - table[[f"p{level * 100:.0f}" for level in DECILES]].to_numpy()
    loss = 2 * np.maximum(DECILES * misses, (DECILES - 1) * misses).mean(axis=1)
    covered = pd.DataFrame((misses < 0) + (misses == 0) / 2, columns=DECILES)
    return covered.assign(actual=actual, loss=loss, scale=scale).dropna(subset="actual")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=lambda text: Path(text).resolve())
    parser.add_argument("--retrain", type=int, default=0, metavar="N")
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    sets, path = [*args.sets, f"output={json.dumps(str(args.output))}"], args.folder / "job.yaml"
    task, cutoffs = (json.loads((args.folder / f"{x}.json").read_text()) for x in ("published", "origins"))
    job, runs = Job.load(path, sets), run_at(path, args.output, cutoffs, sets, args.retrain, force=True)
    with tempfile.TemporaryDirectory() as scratch:
        sales = all_sales(job, None, Folder(scratch))
    windows = [window(run, job, sales, task["seasonality"]) for run in runs]
    metric, pooled = task["primary_metric"], pd.concat(windows)
    if metric == "SQL":
        ours = np.mean([(each.loss / each.scale)[each.scale > 0].mean() for each in windows])
    else:
        ours = pooled.loss.sum() / pooled.actual.sum()
    entries = pd.Series({entry["model"]: entry[metric] for entry in task["models"]})
    figures = (
        ours,
        ours / entries.min(),
        ours / entries["Chronos-2"],
        (pooled[DECILES].mean() - DECILES).abs().max(),
    )
    show_table(
        ["task", "rank", metric, "over the best entry", "over Chronos-2", "largest miss of a decile"],
        [
            [
                args.folder.name,
                f"{(entries < ours).sum() + 1} of {len(entries) + 1}",
                *(f"{x:.3f}" for x in figures),
            ]
        ],
    )
    show_hardware()


if __name__ == "__main__":
    main()
