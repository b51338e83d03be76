"""What `data.in_stock` does to accuracy. Every run is made in this process, without Ray.

    python benchmarks/stock_outs.py real FOLDER [--column in_stock] [--set KEY=YAML]...
    python benchmarks/stock_outs.py planted FOLDER [--set KEY=YAML]...

FOLDER holds a job.yaml with `missing: zero`, its Parquet tables, and origins.json: a list of cutoffs.

real     One of the tables has a stock column. The job trains at the first origin and forecasts from each,
         with and without the key. Both are scored on the same points, with the same scales and weights.
planted  Daily sales. A third of the 60 days up to the last origin are zeroed, in runs of several days. The
         forecast's total, with and without a flag on those days, is compared with that from untouched sales.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import show_table

from rayforecast import Job, open_run
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress

RECENT = 8
"""Periods before an origin: their sales weight a series, and a stock-out in them marks it."""
PLANTED_DAYS, RUN_DAYS = 60, 5


def means(folder: Path, origins: list[str], sets: list[str]) -> list[pd.DataFrame]:
    """The forecast from each origin, as series by date."""
    found = []
    with tempfile.TemporaryDirectory() as output:
        for origin in origins:
            job = Job.load(folder / "job.yaml", [*sets, f"cutoff={origin}", f"output={json.dumps(output)}"])
            command = commands.predict if found else commands.run
            run = command(job, Progress(silent=True), force=True, connect=connection.inline)
            found.append(wide(open_run(output, run.run_id).forecasts(), job, "mean"))
    return found


def wide(table: pd.DataFrame, job: Job, column: str) -> pd.DataFrame:
    table = table.astype(dict.fromkeys(job.data.keys, str) | {job.data.date: "datetime64[s]", column: float})
    return table.pivot(index=job.data.keys, columns=job.data.date, values=column)


def rmsse(mean: pd.DataFrame, actual: pd.DataFrame, history: pd.DataFrame, rows: pd.Series) -> float:
    """Over `rows`, weighted by recent sales. A NaN in `actual` is not scored."""
    scale, weight = (history.diff(axis=1) ** 2).mean(axis=1), history.iloc[:, -RECENT:].sum(axis=1)
    errors = np.sqrt(((mean - actual[mean.columns]) ** 2).mean(axis=1) / scale.where(scale > 0))[
        rows
    ].dropna()
    return float(np.average(errors, weights=weight[errors.index]))


def real(folder: Path, origins: list[str], sets: list[str], column: str) -> None:
    job = Job.load(folder / "job.yaml", [*sets, "output=unused"])
    sales = wide(pd.read_parquet(job.data.sales), job, job.data.target)
    sales = sales.fillna(0).clip(lower=0).where(sales.notna().cummax(axis=1))
    table = next(table for table in map(pd.read_parquet, job.data.tables) if column in table)
    out = wide(table, job, column).reindex_like(sales) <= 0
    rows = []
    for name, extra in {"without the key": [], "data.in_stock": [f"data.in_stock={column}"]}.items():
        scores = []
        for origin, mean in zip(origins, means(folder, origins, [*sets, *extra]), strict=True):
            history, marked = sales.loc[:, :origin], out.loc[:, :origin].iloc[:, -RECENT:].any(axis=1)
            cases = [(sales.mask(out), marked), (sales.mask(out), marked | True), (sales, marked | True)]
            scores.append([rmsse(mean, actual, history, among) for actual, among in cases])
        rows.append([name, *(f"{score:.4f}" for score in np.mean(scores, axis=0))])
    show_table(["rmsse", "lately out of stock", "all series", "all series, stock-outs scored too"], rows)


def planted(folder: Path, origin: str, sets: list[str]) -> None:
    job = Job.load(folder / "job.yaml", [*sets, "output=unused"])
    spec, sales = job.data, pd.read_parquet(job.data.sales)
    series, days = sales[spec.keys].drop_duplicates(), pd.date_range(end=origin, periods=PLANTED_DAYS)
    runs = np.tile(np.arange(PLANTED_DAYS // RUN_DAYS) % 3 == 0, (len(series), 1))
    out = np.random.default_rng(0).permuted(runs, axis=1).repeat(RUN_DAYS, axis=1)
    stock = series.merge(pd.DataFrame({spec.date: days.date}), how="cross").assign(in_stock=~out.ravel())
    flags = sales.assign(**{spec.date: pd.to_datetime(sales[spec.date]).dt.date}).merge(stock, how="left")
    sales.loc[flags.in_stock.eq(False).to_numpy(), spec.target] = 0
    with tempfile.TemporaryDirectory() as scratch:
        sales.to_parquet(f"{scratch}/sales.parquet")
        stock.to_parquet(f"{scratch}/stock.parquet")
        zeroed = [f"data.sales={json.dumps(f'{scratch}/sales.parquet')}"]
        tables = f"data.tables={json.dumps([*spec.tables, f'{scratch}/stock.parquet'])}"
        cases = {
            "untouched": [],
            "zeroed and flagged": [*zeroed, tables, "data.in_stock=in_stock"],
            "zeroed, no flag": zeroed,
        }
        totals = {
            name: means(folder, [origin], [*sets, *extra])[0].sum().sum() for name, extra in cases.items()
        }
    rows = [
        [name, f"{total:,.0f}", f"{total / totals['untouched'] - 1:+.1%}"] for name, total in totals.items()
    ]
    show_table(["sales", "forecast total", "change"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("test", choices=["real", "planted"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--column", default="in_stock")
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    origins = json.loads((args.folder / "origins.json").read_text())
    if args.test == "real":
        real(args.folder, origins, args.sets, args.column)
    else:
        planted(args.folder, origins[-1], args.sets)


if __name__ == "__main__":
    main()
