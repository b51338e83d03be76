"""Check `accuracy` against a plain pandas calculation, over a month of nightly runs on real daily sales.

    python benchmarks/nightly_accuracy.py FOLDER [--by brand] [--lag 3] [--nights 30]

FOLDER is a benchmark folder whose sales are one Parquet file. Each night runs `ets` in this process, with
`keep_runs: 2`, and trains once a week. The rival repeats the same weekday of the week before, and lacks one
row in twenty. One group has an override of +20% for ten days. Both are made up; the sales are real.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import rayforecast
from rayforecast import Job
from rayforecast.cli.summary import show_summary

NAMES = ["published", "unadjusted", "moving_average", "rival"]
TOLERANCE = 1e-6
"""Forecasts are stored with about seven digits."""


def daily_sales(job: Job) -> pd.DataFrame:
    """A row for each day and a column for each series. Gaps are zeros if the job says so."""
    spec = job.data
    rows = pd.read_parquet(spec.sales).astype({spec.date: "datetime64[ns]"})
    sales = rows.pivot_table(spec.target, spec.date, spec.keys, "sum").asfreq("D").clip(lower=0)
    return sales.fillna(0).where(sales.notna().cummax()) if spec.missing == "zero" else sales


def long(wide: pd.DataFrame, job: Job, name: str) -> pd.DataFrame:
    return wide.rename_axis(job.data.date).melt(ignore_index=False, value_name=name).reset_index()


def by_pandas(
    job: Job, ours: pd.DataFrame, rival: pd.DataFrame, labels: pd.DataFrame, lag: int
) -> pd.DataFrame:
    sales, date, by = daily_sales(job), job.data.date, labels.columns[-1]
    average = sales.rolling(28, min_periods=1).mean().shift(lag)
    rows = ours[ours.step == lag].rename(columns={"mean": "published"}).merge(long(sales, job, "sold"))
    rows = rows.merge(long(average, job, "moving_average")).merge(labels)
    theirs = rival[(rival[date] - rival.cutoff).dt.days == lag].rename(columns={"forecast": "rival"})
    rows, found = rows.merge(theirs, how="left"), []
    for label, every in rows.groupby(by):
        own = every.dropna(subset=["sold", *NAMES])
        for name in NAMES:
            error = own[name].astype(float) - own.sold
            covered = own.sold.between(own.p10, own.p90).mean() if name == "published" else np.nan
            scores = error.abs().sum() / own.sold.sum(), error.sum() / own.sold.sum(), covered
            found.append([label, name, len(own), own.sold.sum(), *scores, len(every) - len(own)])
    return pd.DataFrame(
        found, columns=[by, "forecast", "rows", "actual", "wape", "bias", "coverage", "left_out"]
    )


def replay(path: Path, by: str, lag: int, nights: int, folder: Path) -> float:
    """The largest difference between the two tables."""
    given = Job.load(path, {"output": f"{folder}/out"})
    spec, sales = given.data, daily_sales(given)
    cutoffs = sales.index[-nights - given.horizon :][:nights]
    tables = map(pd.read_parquet, [*spec.tables, spec.sales])
    labels = next(table for table in tables if by in table)
    labels = labels[[*(key for key in spec.keys if key in labels and key != by), by]].drop_duplicates()
    made = []
    for cutoff in cutoffs:
        ahead = pd.date_range(cutoff, periods=min(given.horizon, 7) + 1)[1:]
        made.append(long(sales.shift(7).loc[ahead], given, "forecast").assign(cutoff=cutoff))
    rival = pd.concat(made).sample(frac=0.95, random_state=0)
    rival.to_csv(folder / "rival.csv", index=False)
    override = {
        by: labels[by].min(),
        "start": cutoffs[nights // 3],
        "end": cutoffs[nights // 3] + pd.Timedelta(days=9),
    }
    pd.DataFrame([override | {"percent": 20}]).to_csv(folder / "overrides.csv", index=False)
    settings = {
        "models": ["ets"],
        "output": f"{folder}/out",
        "cluster.engine": "local",
        "publish.keep_runs": 2,
    }
    settings |= {"compare": {"rival": f"{folder}/rival.csv"}, "overrides": f"{folder}/overrides.csv"}
    ours = []
    for night, cutoff in enumerate(cutoffs):
        command = rayforecast.predict if night % 7 else rayforecast.run
        run = command(Job.load(path, settings | {"cutoff": cutoff.date()}), force=True, quiet=True)
        ours.append(run.forecasts().astype({spec.date: "datetime64[ns]"}))
    show_summary(f"{folder}/out", run.id, run.manifest, "latest")
    started = time.process_time()
    found = rayforecast.accuracy(Job.load(path, settings), by=by, lag=lag, quiet=True)
    print(
        f"\n{found.to_string(index=False)}\n\naccuracy took {time.process_time() - started:.1f} CPU seconds."
    )
    expected = by_pandas(given, pd.concat(ours), rival, labels, lag)
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_dtype=False, rtol=0, atol=TOLERANCE)
    numbers = expected.columns[2:]
    return float((found[numbers] - expected[numbers]).abs().max(axis=None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--by", default="brand")
    parser.add_argument("--lag", type=int, default=3)
    parser.add_argument("--nights", type=int, default=30)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        difference = replay(given.folder / "job.yaml", given.by, given.lag, given.nights, Path(folder))
    print(f"Over {given.nights} nights, the largest difference from pandas is {difference:.1e}.")


if __name__ == "__main__":
    main()
