"""Scores the quantiles in `lead_times`, or replays the stock that they would have ordered.

    python benchmarks/lead_times.py bands FOLDER OUTPUT [--set KEY=YAML]...   # with --set lead_times=[7,28]
    python benchmarks/lead_times.py stock FOLDER OUTPUT [--set KEY=YAML]...

FOLDER holds a job.yaml, its tables, and origins.json: a list of cutoffs. The job trains at the first (`run`)
and forecasts from later ones with those models (`predict`), in this process.

`stock` orders up to a level at the end of every period, from the first origin to the end of the last one's
horizon. Recorded sales stand for demand, and demand that finds no stock is lost. The level is a
quantile from `lead_times`, or some periods of a 13-period average. The quantile and the number of periods
are each the one that cost least in the 26 periods before.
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
from rayforecast.job.columns import quantile_column
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder

LEVELS, NAMES = np.array([0.1, 0.5, 0.9]), ["p10", "p50", "p90"]
DELAY, HOLDING, LOST = 2, 0.2, 1.0
"""An order arrives after DELAY whole periods, so it must cover those and one more."""
AVERAGED, CHOSEN_ON, COVERS = 13, 26, np.arange(1, 8.01, 0.25)
SERVICE_LEVELS = [0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85]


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


def replay(levels: np.ndarray, demand: np.ndarray, stock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cost of holding and of lost sales, and the final `stock`: on hand, and then due in each period.

    `levels` [N, T] are set before each period of `demand`. Only periods that these orders can reach count.
    """
    costs = np.zeros(2)
    for period in range(demand.shape[1]):
        order = np.maximum(levels[:, period] - stock.sum(axis=1), 0)
        left = stock[:, 0] + stock[:, 1] - demand[:, period]
        stock = np.column_stack([np.maximum(left, 0), stock[:, 2:], order])
        if period >= DELAY:
            costs += HOLDING * np.maximum(left, 0).sum(), LOST * np.maximum(-left, 0).sum()
    return costs, stock


def order_levels(job: Job, sales: pd.DataFrame, periods: slice) -> dict[float, np.ndarray]:
    """By quantile, [N, periods]: from models that were trained just before those periods."""
    runs = runs_at(job, list(sales.columns[periods.start - 1 : periods.stop - 1]))
    tables = [by_keys(run.lead_times(), job).reindex(sales.index) for run in runs]
    return {
        level: np.column_stack([table[quantile_column(level)].fillna(0) for table in tables])
        for level in job.quantiles
    }


def stock(job: Job, origins: list[date]) -> None:
    job = job.model_copy(update={"lead_times": [DELAY + 1], "quantiles": SERVICE_LEVELS})
    sales = sales_until(job, origins[-1] + (origins[-1] - origins[-2]))
    first, demand = sales.columns.get_loc(origins[0]) + 1, sales.fillna(0).to_numpy()
    before, scored = slice(first - CHOSEN_ON, first), slice(first, demand.shape[1])
    average = sales.T.rolling(AVERAGED, min_periods=1).mean().shift().fillna(0).T.to_numpy()
    empty = np.zeros((len(sales), DELAY + 1))
    start = replay(np.rint((DELAY + 1) * average[:, : before.start]), demand[:, : before.start], empty)[1]

    def best(choices: dict[float, np.ndarray]) -> float:
        return min(choices, key=lambda each: replay(choices[each], demand[:, before], start)[0].sum())

    cover = best({each: np.rint(each * average[:, before]) for each in COVERS})
    level, ours = best(order_levels(job, sales, before)), order_levels(job, sales, scored)
    start = replay(np.rint(cover * average[:, before]), demand[:, before], start)[1]
    policies = {f"{cover:g} periods of the average (chosen)": np.rint(cover * average[:, scored])}
    policies |= {quantile_column(each) + " (chosen)" * (each == level): ours[each] for each in ours}
    costs = {name: replay(each, demand[:, scored], start)[0] for name, each in policies.items()}
    reference = next(iter(costs.values())).sum()
    print(f"{len(sales):,} series, {scored.stop - scored.start - DELAY} periods scored.\n")
    show_table(
        ["order up to", "holding", "lost sales", "cost", "change"],
        [
            [name, *(f"{each:,.0f}" for each in (*cost, cost.sum())), f"{cost.sum() / reference - 1:+.1%}"]
            for name, cost in costs.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=["bands", "stock"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    job = Job.load(args.folder / "job.yaml", [*args.sets, f"output={json.dumps(str(args.output.resolve()))}"])
    origins = [date.fromisoformat(day) for day in json.loads((args.folder / "origins.json").read_text())]
    (bands if args.case == "bands" else stock)(job, origins)


if __name__ == "__main__":
    main()
