"""Replays `orders` on real sales, or scores the bands of weekly `rollups`.

    python benchmarks/orders.py replay DATA OUTPUT --terms YAML [--first DATE] [--cycles N] [--set ...]
    python benchmarks/orders.py weeks DATA OUTPUT [--set KEY=YAML]...

DATA holds a job.yaml, its tables, and origins.json: a list of cutoffs. The job trains at the first (`run`)
and forecasts with those models (`predict`), in this process.

replay  Orders at every review, from empty shelves. `--terms` is the `orders` section without its tables, such
        as `{lead_time: 2, review: 3, service_level: 0.95}`. Recorded sales stand for demand, and demand that
        finds no stock is lost. The first cycle only fills the shelves, and is not scored. With `--start`, a
        Parquet file of the keys, `on_hand`, `due_1`, `due_2` and so on, it begins from those and all count.
weeks   How many real totals fell from p10 to p90, edges included, at each origin.
"""

from __future__ import annotations

import argparse
import json
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from lead_times import by_keys, sales_until
from measure import show_table

from rayforecast import Job, Run
from rayforecast.api import prepare
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress

LARGE, RECENT = 10, 28


def publish(job: Job, cutoff: date, trained: Run | None = None, **keys: Any) -> Run:
    then = prepare(Job(**job.model_dump() | keys | {"cutoff": cutoff}))
    command, source = (commands.predict, [trained.id]) if trained else (commands.run, [])
    done = command(then, Progress(silent=True), *source, force=True, connect=connection.inline)
    return Run(done.output, done.run_id)


def replay(job: Job, first: date, cycles: int, terms: dict[str, Any], state: Path | None) -> None:
    lead, review, trained = terms["lead_time"], terms.get("review", 1), publish(job, first)
    sales = sales_until(job, None)
    start = sales.columns.get_loc(first) + 1
    sales = sales[sales.iloc[:, :start].notna().any(axis=1)]
    days, demand = (
        sales.columns[start:],
        sales.fillna(0).to_numpy()[:, start : start + lead + cycles * review],
    )
    on_hand, due, left, promised = np.zeros(len(sales)), np.zeros(demand.shape), np.zeros(demand.shape), []
    if state:
        given = by_keys(pd.read_parquet(state), job).loc[sales.index]
        on_hand, due[:, :lead] = given["on_hand"].to_numpy(), given[[f"due_{k + 1}" for k in range(lead)]]
    skipped = 0 if state else 1
    for period in range(demand.shape[1]):
        if period % review == 0 and len(promised) < cycles:
            coming = pd.DataFrame(
                due[:, period:], sales.index, days[period : due.shape[1]].rename(job.data.date)
            )
            tables = {
                "stock": pd.Series(on_hand, sales.index, name="on_hand").reset_index(),
                "arriving": coming.stack().rename("units").reset_index().query("units > 0"),
            }
            run = publish(job, sales.columns[start + period - 1], trained, orders=terms | tables)
            orders = by_keys(run.orders(), job).loc[sales.index]
            due[:, period + lead] = orders["order"]
            promised.append(orders["in_stock_chance"].to_numpy())
        left[:, period] = on_hand + due[:, period] - demand[:, period]
        on_hand = np.maximum(left[:, period], 0)
    left, demand = (
        each[:, lead + skipped * review :].reshape(len(sales), cycles - skipped, review)
        for each in (left, demand)
    )
    groups = {
        "all": np.ones(len(sales), bool),
        f"sold 1 a period or more in the {RECENT} before": sales.iloc[:, start - RECENT : start].mean(axis=1)
        >= 1,
        "sold 1 a period or more in the replay": demand.mean(axis=(1, 2)) >= 1,
    }
    rows = []
    for name, chosen in groups.items():
        held, lost = np.maximum(left[chosen], 0), np.maximum(-left[chosen], 0)
        shares = (lost.sum(axis=2) == 0).mean(), np.mean(promised[skipped:], axis=0)[chosen].mean()
        rows.append(
            [
                name,
                chosen.sum(),
                *(f"{each:.1%}" for each in shares),
                f"{held.sum():,.0f}",
                f"{lost.sum():,.0f}",
            ]
        )
    print(f"{cycles - skipped} cycles scored.\n")
    if "holding_cost" in terms:
        cost = np.maximum(terms["holding_cost"] * left, -terms["shortage_cost"] * left).sum()
        print(f"Cost: {cost:,.1f}\n")
    show_table(["series", "count", "cycles with no lost sale", "promised", "units held", "units lost"], rows)


def weeks(job: Job, origins: list[date]) -> None:
    trained, sales = publish(job, origins[0]), sales_until(job, None)
    by_day = sales.T.set_axis(pd.to_datetime(sales.columns))
    sold = by_day.groupby(by_day.index.to_period("W").start_time).sum().T
    sold = sold.rename_axis(columns=job.data.date).stack().rename("sold").reset_index()
    found: dict[str, list[pd.DataFrame]] = {}
    for origin in origins:
        run = publish(job, origin, trained, rollups=["week"])
        last = pd.Timestamp(run.manifest["totals"]["dates"][-1])
        labels = pd.read_parquet(f"{run.path}/details/series").rename(
            columns=lambda name: name.removeprefix("label:")
        )
        labelled = sold.merge(labels[[*job.data.keys, *job.data.attributes]])
        for level in [None, *job.aggregates]:
            columns = job.data.keys if level is None else level
            table = run.rollup("week", level).astype(dict.fromkeys(columns, str))
            table = table[table[job.data.date] + pd.Timedelta(days=6) <= last]
            totals = labelled.groupby([*columns, job.data.date], as_index=False)["sold"].sum()
            found.setdefault("series" if level is None else str(level), []).append(table.merge(totals))
    rows = []
    for name, tables in found.items():
        table = pd.concat(tables)
        for column, text in (("sold", "real"), ("mean", "expected")):
            large = table[table[column] > LARGE]
            shares = (large.eval(each).mean() for each in ("p10 <= sold <= p90", "sold < p10", "sold > p90"))
            rows.append([name, f"{text} total over {LARGE}", len(large), *(f"{each:.1%}" for each in shares)])
    show_table(["level", "weeks", "count", "held", "below", "above"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=["replay", "weeks"])
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--terms", type=yaml.safe_load, default="{lead_time: 2, review: 3, service_level: 0.95}"
    )
    parser.add_argument(
        "--first", type=date.fromisoformat, help="the first cutoff, in place of the first origin"
    )
    parser.add_argument("--start", type=Path)
    parser.add_argument("--cycles", type=int, default=15)
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    job = Job.load(args.data / "job.yaml", [*args.sets, f"output={json.dumps(str(args.output.resolve()))}"])
    origins = [date.fromisoformat(day) for day in json.loads((args.data / "origins.json").read_text())]
    if args.case == "weeks":
        weeks(job, origins)
    else:
        replay(job, args.first or origins[0], args.cycles, args.terms, args.start)


if __name__ == "__main__":
    main()
